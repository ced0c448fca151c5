"""The errors of the levels at the amplifier's two ports, in dB.

The input is the power incident on the amplifier, and the output what it would give a matched load.
An instrument's calibration is one error at each frequency. Its linearity and repeatability are new
errors at each reading.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ...dsp.decibels import from_db
from ...instruments.path.accuracy import Accuracy, LevelUncertainty, ReaderUncertainty
from ...instruments.path.chain import Chain
from ...instruments.path.measured import spans
from ...instruments.path.stages import Placed, Side
from .mismatch import Match, Part, mismatch
from .terms import Distribution, Error, Term, Terms

_NAMES = {"power_meter": "sensor", "reference_meter": "reference meter"}
_OWN_PATHS = {"sensor's coupler": "power_meter", "analyzer's path": "analyzer"}
_DISTRIBUTIONS: dict[str, Distribution] = {
    "calibration": "normal, k = 2",
    "linearity": "rectangular",
    "flatness": "rectangular",
    "repeatability": "normal",
}
_SAME_LEVEL_DB = 0.05  # so near, the source is at one setting, and has one error
_SAME_CARRIER_HZ = 1.0
_PASSIVE_DB = 0.1  # a short cable may be measured with so much gain


class LevelErrors(Terms):
    """The errors of a rig's input and output, as its calibration leaves them."""

    def __init__(self, chain: Chain, accuracy: Accuracy) -> None:
        super().__init__()
        self.chain, self.accuracy = chain, accuracy
        self._amplifier = Part(
            "amplifier",
            Match(accuracy.input_vswr, "amplifier.input_vswr"),
            Match(accuracy.output_vswr, "amplifier.output_vswr"),
        )

    def of(self, role: str, kind: str, *occasion: Hashable) -> Error:
        """Return an instrument's error of one kind, such as "linearity"."""
        name = f"{_NAMES.get(role, role).capitalize()} {kind}"
        size_db = getattr(self._stated(role), f"{kind}_db")
        key = f"{role}.uncertainty.{kind}_db"
        return self.error(Term(name, size_db, _DISTRIBUTIONS[kind], (key,)), *occasion)

    def input(self, at_hz: float, level_dbm: float) -> Error:
        """Return the error of the input, with the amplifier in place."""
        return self._available(at_hz, level_dbm) - self._into([self._amplifier], at_hz)

    def output(self, at_hz: float, reading: Hashable) -> Error:
        """Return the error of the main reader's output, while the input is at a carrier."""
        return self.level(self.chain.main_reader, at_hz, self.chain.output_hz(at_hz), reading)

    def level(self, role: str, at_hz: float, line_hz: float | None, reading: Hashable) -> Error:
        """Return the error of one reading at the output. The carrier's correction serves all."""
        stages = self._after(role, line_hz)
        line = [self._amplifier, *map(_part, stages), self._instrument(role)]
        error = self._reading(role, line_hz, reading) + self._losses(stages)
        error = error + mismatch(self, line, line_hz)
        if role == self.chain.main_reader and self.chain.has_reference(at_hz):
            error = error + self._reference(at_hz) - self._through(role, at_hz)
            error = error + self._interpolation("output", at_hz)
        return error

    def _available(self, at_hz: float, level_dbm: float) -> Error:
        """Return the error of the power that the input's cable would give a matched load."""
        measured = self.accuracy.measured
        if spans([each.frequency_hz or at_hz for each in measured], at_hz):
            near = min(measured, key=lambda each: abs((each.frequency_hz or at_hz) - at_hz))
            assert near.read_by is not None
            between = _between("the measured input", self.chain.measured_correction_db, at_hz)
            return (
                self._at_the_cable(near.read_by, at_hz, "measured input")
                + self._from_level(near.input_dbm, level_dbm, at_hz)
                + self.error(between, at_hz)
            )
        if self.chain.has_reference(at_hz):
            error = self._reference(at_hz) + self._interpolation("input", at_hz)
            return error + self._from_level(self._through_dbm(at_hz), level_dbm, at_hz)
        return self._nominal(at_hz, level_dbm)

    def _nominal(self, at_hz: float, level_dbm: float) -> Error:
        """Return the error of the source's setting less the stated losses."""
        error = self.of("source", "calibration", at_hz) + self._linearity(level_dbm, at_hz)
        stages = Side.of(self.chain.before, at_hz, before=True).placed
        return error + self._losses(stages) - mismatch(self, self._feed(at_hz), at_hz)

    def _linearity(self, level_dbm: float, at_hz: float) -> Error:
        return self.of("source", "linearity", at_hz, round(level_dbm / _SAME_LEVEL_DB))

    def _from_level(self, known_dbm: float, level_dbm: float, at_hz: float) -> Error:
        """Return what the source adds in moving from a level that was measured."""
        if abs(level_dbm - known_dbm) < _SAME_LEVEL_DB:
            return 0.0
        return self._linearity(level_dbm, at_hz) - self._linearity(known_dbm, at_hz)

    def _through_dbm(self, at_hz: float) -> float:
        assert self.chain.calibration is not None
        near = min(self.chain.calibration.points, key=lambda p: abs(p.frequency_hz - at_hz))
        return near.input_dbm + near.input_error_db

    def _reference(self, at_hz: float) -> Error:
        """Return the error of the level that the through calibration took as true."""
        assert self.chain.calibration is not None
        reference = self.chain.calibration.reference
        if reference == "source":
            return self._nominal(at_hz, self._through_dbm(at_hz))
        if reference == "stated":
            return self._at_the_cable("reference_meter", at_hz, "through")
        role = "power_meter" if reference == "sensor" else reference
        if role not in self.chain.branches:
            return self.missing(f"[{role}], which was the calibration's reference")
        return self._through(role, at_hz)

    def _through(self, role: str, at_hz: float) -> Error:
        """Return the error with which a reader saw the input, through the cable in between."""
        stages, size_db = self._after(role, at_hz), self.accuracy.through_db
        own = Term("Through and drift", size_db, "normal, k = 2", ("calibration.uncertainty_db",))
        error = self._reading(role, at_hz, "through") + self._losses(stages)
        load = [*map(_part, stages), self._instrument(role)]
        return error + self._into(load, at_hz) + self.error(own, at_hz)

    def _at_the_cable(self, role: str, at_hz: float, reading: str) -> Error:
        """Return the error of a meter that stood in the amplifier's place."""
        return self._reading(role, at_hz, reading) + self._into([self._instrument(role)], at_hz)

    def _interpolation(self, port: str, at_hz: float) -> Error:
        assert self.chain.calibration is not None
        points = self.chain.calibration.points
        errors_db = {each.frequency_hz: getattr(each, f"{port}_error_db") for each in points}
        return self.error(_between(f"the {port}'s calibration", errors_db, at_hz), at_hz)

    def _reading(self, role: str, at_hz: float | None, reading: Hashable) -> Error:
        error = self.of(role, "calibration", at_hz) + self.of(role, "linearity", reading)
        return error + self.of(role, "repeatability", reading)

    def _losses(self, stages: Sequence[Placed]) -> Error:
        return sum((self.error(_loss(each), each.frequency_hz) for each in stages), 0.0)

    def _into(self, load: Sequence[Part], at_hz: float) -> Error:
        """Return the mismatch that comes of putting a load on the input's cable."""
        feed = self._feed(at_hz)
        return mismatch(self, [*feed, *load], at_hz) - mismatch(self, feed, at_hz)

    def _feed(self, at_hz: float) -> list[Part]:
        stages = Side.of(self.chain.before, at_hz, before=True).placed
        return [self._instrument("source"), *map(_part, stages)]

    def _after(self, role: str, line_hz: float | None) -> Sequence[Placed]:
        return Side.of(self.chain.branches[role].stages, line_hz, before=False).placed

    def _instrument(self, role: str) -> Part:
        match = Match(self._stated(role).vswr, f"{role}.uncertainty.vswr")
        return Part(_NAMES.get(role, role), match, match)

    def _stated(self, role: str) -> LevelUncertainty:
        if role == "source":
            return self.accuracy.source
        return self.accuracy.readers.get(role, ReaderUncertainty())


def _key(placed: Placed, key: str) -> str:
    """Return where the rig states one of a stage's keys."""
    name = placed.stage.name
    if role := _OWN_PATHS.get(name):
        return f"{role}.uncertainty.path_{key.removeprefix('uncertainty_')}"
    return f"{name.partition(' ')[0]}.{key}"


def _loss(placed: Placed) -> Term:
    kind = "Loss" if placed.stage.settings.gain_db is None else "Gain"
    size_db, key = placed.stage.settings.uncertainty_db, _key(placed, "uncertainty_db")
    return Term(f"{kind} of {placed.stage.name}", size_db, "normal, k = 2", (key,))


def _part(placed: Placed) -> Part:
    """A passive stage passes as much backwards as forwards. An active one or a mixer isolates."""
    given, gain_db = placed.stage.settings, float(placed.gains_db()[0])
    return Part(
        placed.stage.name,
        Match(given.input_vswr, _key(placed, "input_vswr")),
        Match(given.output_vswr, _key(placed, "output_vswr")),
        0.0 if gain_db > _PASSIVE_DB or given.lo_hz is not None else min(from_db(gain_db), 1.0),
    )


def _between(what: str, by_carrier_db: dict[float, float], at_hz: float) -> Term:
    """Between two carriers, a correction may lie anywhere from the one's to the other's."""
    carriers_hz = sorted(by_carrier_db)
    above = int(np.searchsorted(carriers_hz, at_hz))
    size_db = 0.0
    if 0 < above < len(carriers_hz):
        low_hz, high_hz = carriers_hz[above - 1 : above + 1]
        if min(at_hz - low_hz, high_hz - at_hz) > _SAME_CARRIER_HZ:
            size_db = abs(by_carrier_db[high_hz] - by_carrier_db[low_hz]) / 2
    return Term(f"Interpolation of {what}", size_db, "rectangular")
