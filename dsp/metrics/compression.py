"""Small-signal gain, P1dB and saturation, from a sweep of one tone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Reals

_SMALL_DB = 9.5  # the stretch at the foot of a sweep that stands for a small signal
_FLAT = 0.1  # dB of output for a dB of input, at which an amplifier counts as saturated


@dataclass(frozen=True)
class Compression:
    """A figure that the sweep did not reach is None."""

    small_signal_gain_db: float
    ip1db_dbm: float | None
    op1db_dbm: float | None
    psat_dbm: float | None
    psat_input_dbm: float | None
    max_output_dbm: float


def measure_compression(input_dbm: ArrayLike, output_dbm: ArrayLike) -> Compression:
    """Return the figures of one sweep, whose levels are finite and may come in any order.

    P1dB is where the gain falls 1 dB under the small-signal gain for good, by linear
    interpolation, and OP1dB = IP1dB + gain - 1.

    >>> found = measure_compression([-30, -20, -10, 0, 2, 4], [0, 10, 20, 30, 30, 30])
    >>> found.ip1db_dbm, found.op1db_dbm, found.psat_dbm
    (1.0, 30.0, 30.0)
    """
    x, which = np.unique(np.asarray(input_dbm, float), return_inverse=True)
    y = np.bincount(which, np.asarray(output_dbm, float)) / np.bincount(which)
    gain_db = small_signal_gain_db(x, y - x)
    lost = gain_db - (y - x)
    last = int(np.flatnonzero(lost < 1).max(initial=-1))
    ip1db_dbm = None
    if 0 <= last < x.size - 1:
        ip1db_dbm = float(np.interp(1, lost[last : last + 2], x[last : last + 2]))
    top = int(y.argmax())
    # Judged over the last dB or more, so that a reading's noise does not pass for a flat top.
    before = max(int(np.searchsorted(x, x[-1] - 0.999, "right")) - 1, 0)
    saturated = ip1db_dbm is not None and y[-1] - y[before] < _FLAT * (x[-1] - x[before])
    return Compression(
        gain_db,
        ip1db_dbm,
        None if ip1db_dbm is None else ip1db_dbm + gain_db - 1,
        float(y[top]) if saturated else None,
        float(x[np.argmax(y > y[top] - 1e-3)]) if saturated else None,
        float(y[top]),
    )


def small_signal_gain_db(input_dbm: Reals, gain_db: Reals) -> float:
    """Return the mean gain over the lowest 10 dB of rising levels.

    Where the gain already bends there, far beyond its scatter, the bend is followed to zero power.
    """
    low = input_dbm < input_dbm[0] + _SMALL_DB
    low &= np.logical_and.accumulate(gain_db > np.median(gain_db[:3]) - 0.5) | (low.cumsum() == 1)
    gains, level = gain_db[low], 10 ** ((input_dbm[low] - input_dbm[low][-1]) / 10)
    if gains.size >= 5 and level[0] < 0.5:
        bend = np.polyfit(level, gains, 2)
        if np.std(gains - np.polyval(bend, level)) < 0.02 * np.ptp(gains):
            return float(bend[-1])
    falling = gains.size < 5 and (np.diff(gains) < 0).all()
    return float(gains[0] if falling else gains.mean())
