"""What stands between the source and the readers, and the ratings of the ports along it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...dsp.errors import InputError
from ...dsp.metrics.pulse_gate import PulseGate
from ...dsp.periodic import Response
from ...dsp.quantities import with_prefix
from ..limits import Limits, hz
from .accuracy import Accuracy
from .calibration import Calibration
from .measured import spans
from .stages import PathStage, Side

_ROUNDING = 1e-3  # of a width or a duty, whose edges are found between samples
_SCATTER_DB = 0.25  # a correction so small is the calibration's own error, and no slip


@dataclass(frozen=True)
class PulseRating:
    """The most power within pulses that are no longer and no more frequent than this."""

    max_input_dbm: float
    max_width_s: float
    max_duty_pct: float

    def exceeded_by(self, pulses: PulseGate) -> str:
        """Return what keeps these pulses from this rating, or nothing."""
        causes = []
        if pulses.width_s > self.max_width_s * (1 + _ROUNDING):
            causes.append(
                f"a pulse lasts {with_prefix(float(f'{pulses.width_s:.5g}'), 's')}, and "
                f"max_pulse_width_s is {with_prefix(self.max_width_s, 's')}"
            )
        if 100 * pulses.duty > self.max_duty_pct * (1 + _ROUNDING):
            causes.append(
                f"the duty is {100 * pulses.duty:.5g} %, and max_duty_pct is {self.max_duty_pct:g}"
            )
        return "; ".join(causes)


@dataclass(frozen=True)
class Ratings:
    """The most that an input may get: as mean power, as envelope peak, and within a pulse.

    Pulses that have no rating of their own are held to `max_input_dbm`.
    """

    max_input_dbm: float | None = None
    max_peak_input_dbm: float | None = None
    pulse: PulseRating | None = None


@dataclass(frozen=True)
class Port:
    """The most power at one connector, and its ratings.

    A port that `saturates` is the output of a stage, which is rated by what it can put out. A
    pulsed input is listed once more for its pulses: `key` then names the rating that holds them,
    and `remark` says why.
    """

    name: str
    mean_dbm: float
    peak_dbm: float
    ratings: Ratings
    saturates: bool = False
    key: str = "max_input_dbm"
    remark: str = ""

    @property
    def margin_db(self) -> float:
        """How far the nearer rating lies above the power."""
        mean, peak = self.ratings.max_input_dbm, self.ratings.max_peak_input_dbm
        by_mean = math.inf if mean is None else mean - self.mean_dbm
        return min(by_mean, math.inf if peak is None else peak - self.peak_dbm)


@dataclass(frozen=True)
class Branch:
    """An instrument that reads the output, and the stages from the amplifier to it."""

    name: str
    stages: tuple[PathStage, ...]
    limits: Limits


@dataclass(frozen=True)
class Chain:
    """All that stands round the amplifier. `feed` is a filter at its input, as an IMUX is.

    `measured_db` has, by carrier, how far the input may lie above the one that is reported, going
    by what the user measured, and `measured_correction_db` what such a reading adds to the rig's.
    `nominal` names the roles whose levels no maker vouches for. An instrument that the rig lacks
    has no limits, and a rig that states no uncertainty has no `accuracy`. An amplifier with
    `lo_hz` converts up: to the LO plus its input or, if `inverted`, to the LO less its input.
    Every carrier is named by its frequency at the amplifier's input.
    """

    before: tuple[PathStage, ...] = ()
    after: tuple[PathStage, ...] = ()
    to_meter: tuple[PathStage, ...] = ()
    source: Limits = field(default_factory=Limits)
    receiver: Limits | None = field(default_factory=Limits)
    meter: Limits | None = None
    calibration: Calibration | None = None
    feed: Response | None = None
    measured_db: dict[float, float] = field(default_factory=dict)
    nominal: frozenset[str] = frozenset()
    analyzer: Limits | None = None
    to_analyzer: tuple[PathStage, ...] = ()
    analyzer_is_receiver: bool = False
    lo_hz: float | None = None
    inverted: bool = False
    measured_correction_db: dict[float, float] = field(default_factory=dict)
    accuracy: Accuracy | None = None

    @property
    def own_scales(self) -> bool:
        """Whether every instrument is calibrated by its maker."""
        return not self.nominal

    @property
    def branches(self) -> dict[str, Branch]:
        """The way to each instrument that reads the output, by role, with the main reader first."""
        listed = {
            "receiver": ("receiver", self.after, self.receiver),
            "analyzer": ("analyzer", self.to_analyzer, self.analyzer),
            "power_meter": ("sensor", self.to_meter, self.meter),
        }
        return {
            role: Branch(name, stages, limits)
            for role, (name, stages, limits) in listed.items()
            if limits is not None
        }

    @property
    def main_reader(self) -> str:
        """The role whose readings are the results, and which a through calibration corrects."""
        return next(iter(self.branches))

    def correction_db(self, role: str, frequency_hz: float | None) -> float:
        """Return what the calibration adds to one instrument's readings."""
        return self.errors_db(frequency_hz)[1] if role == self.main_reader else 0.0

    def output_hz(self, frequency_hz: float | None) -> float | None:
        """Return the frequency at which a carrier leaves the amplifier."""
        if self.lo_hz is None or frequency_hz is None:
            return frequency_hz
        if not self.inverted:
            return self.lo_hz + frequency_hz
        if frequency_hz >= self.lo_hz:
            raise InputError(
                f"An LO of {hz(self.lo_hz)} cannot invert an input of {hz(frequency_hz)}. "
                "frequency_hz is the amplifier's input: check it, lo_hz and inverted."
            )
        return self.lo_hz - frequency_hz

    def side_after(self, stages: Sequence[PathStage], frequency_hz: float | None) -> Side:
        """Return stages after the amplifier, as a carrier at its input meets them."""
        return Side.of(stages, self.output_hz(frequency_hz), before=False, mirrored=self.inverted)

    def has_reference(self, frequency_hz: float | None) -> bool:
        """Say whether a through calibration gives absolute levels at a carrier."""
        calibration = self.calibration
        if calibration is None or frequency_hz is None:
            return False
        return calibration.covers(frequency_hz) and calibration.reference != "none"

    def input_voucher(self, frequency_hz: float | None) -> str:
        """Return what vouches for the input level at a carrier, or nothing."""
        if frequency_hz is None:
            return ""
        if self.calibration and (names := self.calibration.witnesses(frequency_hz)):
            return f"a through calibration in which the {' and the '.join(names)} agreed"
        if spans(list(self.measured_db), frequency_hz):
            return "the level that the user measured, in [[measured_input]]"
        return ""

    def unvouched_db(self, frequency_hz: float | None) -> float:
        """Return how much more drive there may be than the corrected level, before any reading.

        A correction that raises the drive may have absorbed a slip, unless something vouches
        for it.
        """
        doubt_db = _among(self.measured_db, frequency_hz)
        if doubt_db is None:
            doubt_db = 0.0 if self.input_voucher(frequency_hz) else -self.errors_db(frequency_hz)[0]
        return doubt_db if doubt_db > _SCATTER_DB else 0.0

    def errors_db(self, frequency_hz: float | None) -> tuple[float, float]:
        """Return what the calibration and a measured input add to a nominal input and output."""
        into_db, out_db = 0.0, 0.0
        if self.calibration is not None and frequency_hz is not None:
            into_db, out_db = self.calibration.errors_db(frequency_hz)
        return into_db + (_among(self.measured_correction_db, frequency_hz) or 0.0), out_db

    def output_ports(
        self, saturated_dbm: float, frequency_hz: float | None, span_hz: float = 0.0
    ) -> list[Port]:
        """Return each port after the amplifier, as it would be at saturation."""
        ports = self._ports_along(self.after, saturated_dbm, frequency_hz, span_hz)[0]
        for branch in self.branches.values():
            along, level_dbm = self._ports_along(
                branch.stages, saturated_dbm, frequency_hz, span_hz
            )
            rated = Ratings(None, branch.limits.max_input_dbm)
            ports += [*along, Port(f"{branch.name} input", level_dbm, level_dbm, rated)]
        return list(dict.fromkeys(ports))  # instruments may share their stages

    def _ports_along(
        self,
        stages: Sequence[PathStage],
        level_dbm: float,
        frequency_hz: float | None,
        span_hz: float,
    ) -> tuple[list[Port], float]:
        """Return each stage's input, and the level after the last."""
        ports = []
        for each in self.side_after(stages, frequency_hz).placed:
            given = each.stage.settings
            ratings = Ratings(given.max_input_dbm, given.max_peak_input_dbm)
            ports.append(Port(f"{each.stage.name} input", level_dbm, level_dbm, ratings))
            level_dbm += float(each.gains_db(span_hz).max())
            if given.saturated_dbm is not None:
                level_dbm = min(level_dbm, given.saturated_dbm)
        return ports, level_dbm


def _among(by_carrier: dict[float, float], frequency_hz: float | None) -> float | None:
    """Interpolate between the carriers that were measured. Outside them there is no value."""
    if frequency_hz is None or not spans(carriers := sorted(by_carrier), frequency_hz):
        return None
    return float(np.interp(frequency_hz, carriers, [by_carrier[each] for each in carriers]))
