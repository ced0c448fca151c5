"""Filters given by tables of gain and group delay."""

from dataclasses import dataclass

import numpy as np

from ..arrays import IQ, Reals


@dataclass(frozen=True, eq=False)
class Filter:
    """Gain and group delay at rising offsets from the centre; past the ends, both are held."""

    offset_hz: Reals
    gain_db: Reals
    delay_s: Reals

    def __call__(self, frequency_hz: Reals, /) -> IQ:
        """Return the complex response. Its phase is -2 pi times the integral of the delay."""
        gain = 10 ** (np.interp(frequency_hz, self.offset_hz, self.gain_db) / 20)
        turns = self._turns(frequency_hz) - self._turns(np.zeros(1))
        response: IQ = gain * np.exp(-2j * np.pi * turns)
        return response

    def _turns(self, frequency_hz: Reals) -> Reals:
        # The delay is straight between rows, so trapezia integrate it exactly.
        f, delay = self.offset_hz, self.delay_s
        at_rows = np.concatenate([[0], np.cumsum(np.diff(f) * (delay[1:] + delay[:-1]) / 2)])
        row = np.maximum(np.searchsorted(f, frequency_hz) - 1, 0)
        mean_delay = (delay[row] + np.interp(frequency_hz, f, delay)) / 2
        turns: Reals = at_rows[row] + (frequency_hz - f[row]) * mean_delay
        return turns
