"""What tracking took out: the level and phase that one gain and one frequency would have left.

1 / MER with one gain = 1 / MER + mean |g / mean g - 1|^2,  for the tracked gain g
"""

import cmath
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Reals, mean_power
from ...decibels import from_db, to_db
from ...numerics.smoothing import line_fit
from ..sync.tracking import Track

TRACKED_KEYS = ("tracked_level_pct", "tracked_phase_deg", "mer_untracked_db")
_KNOTS, _MOST_KNOTS = 512, 1 << 15  # in a piece; in all
# Tuned: worth a warning. Every pair of free oscillators wanders a little in phase.
_LEAST_LEVEL_PCT, _LEAST_PHASE_DEG, _LEAST_COST_DB = 1.0, 2.0, 1.0


class TrackedGain:
    """Some of the tracked gains, evenly spread over all the pieces."""

    def __init__(self) -> None:
        self._knots = np.zeros((4, 0))  # time, phase, level, and the symbols that each stands for
        self._next: tuple[float, float, float] | None = None  # time, phase and frequency
        self._equalizer_phase = 0.0

    def add(self, times: Reals, track: Track, offset: float, equalizer_gain: complex) -> None:
        """Note a piece, whose mean carrier is `offset`, in cycles a sample.

        The equaliser's gain drifts, and the track makes up for it. That is not the signal's doing.
        """
        step = times.size // _KNOTS | 1
        at, own = times[::step], track.phase[::step]
        slope = line_fit(at - at[0], own)[1]
        phase = own - own[0] + (2 * np.pi * offset - slope) * (at - at[0])
        if self._next is not None:
            time, last, frequency = self._next
            phase += last + frequency * (at[0] - time)
        end = track.phase[-1] - own[-1] + (2 * np.pi * offset - slope) * (times[-1] - at[-1])
        self._next = times[-1], phase[-1] + end, 2 * np.pi * offset
        self._equalizer_phase += cmath.phase(equalizer_gain / cmath.rect(1, self._equalizer_phase))
        level = track.level[::step] - math.log(abs(equalizer_gain))
        knots = [at, phase - self._equalizer_phase, level, np.full(at.size, step)]
        self._knots = np.hstack([self._knots, knots])
        if self._knots.shape[1] > _MOST_KNOTS:
            self._knots = self._knots[:, ::2] * [[1], [1], [1], [2]]

    def figures(self, mer_db: float) -> dict[str, float]:
        """Return the figures of TRACKED_KEYS."""
        times, phase, level, weights = self._knots
        start, slope = line_fit(times, phase, weights)
        phase, shares = phase - start - slope * times, weights / weights.sum()
        size = np.exp(level - level.max())
        gain = size * np.exp(1j * phase)
        left = mean_power(np.sqrt(shares * shares.size) * (gain / (shares @ gain) - 1))
        values = (
            100 * math.sqrt(shares @ (size / (shares @ size) - 1) ** 2),
            math.degrees(math.sqrt(shares @ phase**2)),
            -to_db(from_db(-mer_db) * (1 + left) + left),
        )
        return dict(zip(TRACKED_KEYS, values, strict=True))


def tracking_warnings(figures: dict[str, Any]) -> Iterator[str]:
    """Yield a warning if the MER owes much to tracking."""
    level_pct, phase_deg, untracked_db = (figures[key] for key in TRACKED_KEYS)
    moved = level_pct > _LEAST_LEVEL_PCT or phase_deg > _LEAST_PHASE_DEG
    if moved and untracked_db < figures["mer_db"] - _LEAST_COST_DB:
        left = f"a MER of {untracked_db:.1f} dB" if untracked_db > 0 else "no constellation"
        yield (
            f"Tracking removed {level_pct:.1f} % RMS of ripple or fading in level, and "
            f"{phase_deg:.1f}° RMS of wander in phase. EVM and MER leave those out: one gain alone "
            f"leaves {left}. Look at the supply, the AGC and the oscillators."
        )
