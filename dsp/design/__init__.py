"""Constellation designers. Each is seeded, and gives the same points on any executor."""

from ..constellations.families import gray_apsk, spiral, two_radii
from .fading import wavelet
from .labels import gray_rings, relabel
from .peak import peak_power
from .phase import phase_noise, spiral_parameters
from .radii import two_radii_ratio

__all__ = [
    "gray_apsk",
    "gray_rings",
    "peak_power",
    "phase_noise",
    "relabel",
    "spiral",
    "spiral_parameters",
    "two_radii",
    "two_radii_ratio",
    "wavelet",
]
