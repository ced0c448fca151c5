"""The built-in sequences, by the name that a plan gives. Each is imported when it is asked for."""

from importlib import import_module

from ..dsp.errors import InputError, suggest
from .sequence import Sequence

SEQUENCES = {
    "sweep": "sweep:Sweep",
    "total-degradation": "total_degradation:TotalDegradation",
    "wavelet": "wavelet:Wavelet",
}


def named_sequence(name: str) -> type[Sequence]:
    """Return a built-in sequence."""
    if name not in SEQUENCES:
        raise InputError(
            f"There is no {name!r:.40}.{suggest(name, SEQUENCES)} Choose from: "
            f"{', '.join(SEQUENCES)}."
        )
    module, _, attribute = SEQUENCES[name].partition(":")
    found: type[Sequence] = getattr(import_module(f".{module}", __package__), attribute)
    return found
