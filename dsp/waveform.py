"""One period of a looped signal."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import IQ, iq_pairs
from .errors import InputError


@dataclass(frozen=True, eq=False)
class Waveform:
    """Complex baseband samples that join up end to start, at any scale."""

    samples: IQ
    sample_rate_hz: float

    def __post_init__(self) -> None:
        if self.samples.ndim != 1 or not self.samples.size or not np.isfinite(self.samples).all():
            raise InputError("A waveform needs finite samples in a one-dimensional array.")
        if not 0 < self.sample_rate_hz < math.inf:
            raise InputError(f"The sample rate is {self.sample_rate_hz} Hz. Give one above 0.")

    def to_dict(self) -> dict[str, Any]:
        """Return the waveform as plain numbers and lists."""
        return {"sample_rate_hz": self.sample_rate_hz, "samples": iq_pairs(self.samples).tolist()}


def same_waveform(one: Waveform, other: Waveform) -> bool:
    """Say whether two waveforms have the same rate and the same samples."""
    return one.sample_rate_hz == other.sample_rate_hz and np.array_equal(one.samples, other.samples)
