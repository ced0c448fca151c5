"""The errors of a summary's figures, from those of the rows that they rest on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dsp.quantities import quantity
from ..core.point import Row, sound
from .rows import OF_A_ROW, RowErrors, product
from .terms import Error, Term

_SMALL_SIGNAL_DB = 10.0  # the stretch at the foot of a sweep
_FEWEST_FOR_SCATTER = 5
# For a figure that is some row's own, the key under which a row has it.
_IN_A_ROW = {"output": "output_dbm", "input": "input_dbm", "gain": "gain_db", "ibo": "ibo_db"}
_IN_A_ROW |= {"obo": "obo_db", "efficiency": "efficiency_pct", "pae": "pae_pct"}


@dataclass(frozen=True, eq=False)
class SweepErrors:
    """The figures of one sweep, and the errors of its sound rows in the order of their inputs."""

    figures: Row
    rows: list[RowErrors]

    def column(self, key: str) -> np.ndarray:
        return np.array([each.row[key] for each in self.rows], float)

    @cached_property
    def low(self) -> int:
        """How many rows stand for a small signal."""
        input_dbm = self.column("input_dbm")
        return int(np.sum(input_dbm < input_dbm[0] + _SMALL_SIGNAL_DB))

    def scatter(self, errors: RowErrors) -> Error:
        """Return a reading's scatter, as far as a power sweep shows more than the rig states.

        It is a type A term. Second differences take out the slope, and have 6 times the variance.
        """
        if "small_signal_gain_db" not in self.figures or self.low < _FEWEST_FOR_SCATTER:
            return 0.0
        variance = float(np.mean(np.diff(self.column("gain_db")[: self.low], 2) ** 2)) / 6
        stated = errors.levels.accuracy.readers.get(errors.rig.chain.main_reader)
        stated_db = (stated.repeatability_db if stated else None) or 0.0
        size_db = math.sqrt(max(variance - stated_db**2, 0.0))
        return errors.levels.error(Term("Scatter of the sweep", size_db, "normal"), errors)

    def gain(self, index: int) -> Error:
        return self.rows[index].gain + self.scatter(self.rows[index])

    def between_steps(self, key: str, index: int, slope: float = 1.0) -> Error:
        """A straight line between steps h misses a curve y by up to h^2 |y''| / 8."""
        input_dbm, first = np.unique(self.column("input_dbm"), return_index=True)
        if input_dbm.size < 3:
            return 0.0
        middle = np.searchsorted(input_dbm, self.rows[index].row["input_dbm"])
        near = np.clip(middle, 1, input_dbm.size - 2) + np.arange(-1, 2)
        bend = (
            2
            * np.polyfit(input_dbm[near] - input_dbm[near[1]], self.column(key)[first][near], 2)[0]
        )
        size_db = float(np.diff(input_dbm[near]).max() ** 2 * abs(bend) / 8 / slope)
        return self.rows[index].levels.error(
            Term("Steps of the sweep", size_db, "rectangular"), key
        )


def _of_one_row(sweep: SweepErrors, key: str) -> Error:
    """Return the error of the row that a figure was taken from, or lies nearest to."""
    budget = quantity(key).budget or ""
    own_key = _IN_A_ROW.get(budget, key)
    having = [n for n, each in enumerate(sweep.rows) if sound(each.row, own_key)]
    if not having:
        return sweep.rows[0].levels.missing("the row that this figure comes from")
    index = min(having, key=lambda n: abs(sweep.rows[n].row[own_key] - sweep.figures[key]))
    error = OF_A_ROW[budget](sweep.rows[index], own_key)
    if budget == "output":
        error = error + sweep.scatter(sweep.rows[index])
    return error + (sweep.between_steps(own_key, index) if key == "psat_dbm" else 0.0)


def _small_signal_gain(sweep: SweepErrors, key: str = "") -> Error:
    """It is counted as one reading, since linearity does not average out over so short a range."""
    return sweep.gain(sweep.low // 2)


def _ip1db(sweep: SweepErrors, key: str = "") -> Error:
    """An error in the compression moves P1dB by that over the slope of the gain there."""
    input_dbm, gain_db = sweep.column("input_dbm"), sweep.column("gain_db")
    at_dbm = sweep.figures["ip1db_dbm"]
    above = int(np.clip(np.searchsorted(input_dbm, at_dbm), 1, input_dbm.size - 1))
    rise_db, fall_db = np.diff(input_dbm)[above - 1], -np.diff(gain_db)[above - 1]
    if not (rise_db > 0 and fall_db > 0):
        return sweep.rows[0].levels.missing("a gain that falls steadily through P1dB")
    slope, index = float(fall_db / rise_db), int(np.abs(input_dbm - at_dbm).argmin())
    compression = sweep.gain(index) - _small_signal_gain(sweep)
    steps = sweep.between_steps("gain_db", index, slope)
    return sweep.rows[index].input + compression / slope + steps


def _gain_spread(sweep: SweepErrors, key: str) -> Error:
    order = np.argsort(sweep.column("gain_db"))
    return sweep.gain(order[-1]) - sweep.gain(order[0])


def _tilt(sweep: SweepErrors, key: str) -> Error:
    """The band's two ends stand for the fit, since errors that drift do not average out."""
    order = np.argsort([each.at_hz + each.row["tone_offset_hz"] for each in sweep.rows])
    return sweep.gain(order[-1]) - sweep.gain(order[0])


def _intercept(sweep: SweepErrors, key: str) -> Error:
    """IP3 = tone - IM3 / 2, with the tone at the output or at the input."""
    index = int(np.abs(sweep.column("output_dbm") - sweep.figures["oip3_at_output_dbm"]).argmin())
    errors = sweep.rows[index]
    return (errors.output if key == "oip3_dbm" else errors.input) - product(errors, "im3_dbc") / 2


OF_A_SWEEP: dict[str, Callable[[SweepErrors, str], Error]] = {
    **dict.fromkeys(OF_A_ROW, _of_one_row),
    "small_signal_gain": _small_signal_gain,
    "ip1db": _ip1db,
    "op1db": lambda sweep, key: _ip1db(sweep) + _small_signal_gain(sweep),
    "gain_spread": _gain_spread,
    "tilt": _tilt,
    "oip3": _intercept,
    "iip3": _intercept,
}
