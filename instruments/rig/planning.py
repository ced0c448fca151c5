"""All that can be asked of a rig without touching it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ...dsp.periodic import Response
from ...dsp.waveform import Waveform
from ..path.backoff import Levels
from ..path.stages import Side
from ..roles import (
    Capability,
)
from ..safety.guard import Guard
from ..safety.monitor import RampMonitor
from ..settings import SettingsFile
from .conditions import Condition, Environment
from .preflight import (
    Checked,
    check_first_step,
    check_instruments,
    doubts,
    tunings,
    usable_hz,
)
from .swept import check_span


@dataclass(frozen=True)
class About:
    """What a plan and a report must know of a rig, short of touching it.

    `hardware` is reached through drivers, by one process at a time. An emulated rack is both that
    and `simulated`. `certificates` has each instrument's calibration, by role.
    """

    simulated: bool = False
    frequency_hz: float | None = None
    conditions: dict[str, str] = field(default_factory=dict)
    file: SettingsFile | None = None
    hardware: bool = False
    warnings: tuple[str, ...] = ()
    cool_down_s: float = 0.0
    certificates: dict[str, dict[str, str]] = field(default_factory=dict)


class RigDescription:
    """A rig's levels, ratings and instruments, against which a plan is checked.

    A frequency of None is the rig's own.
    """

    def __init__(
        self,
        guard: Guard,
        environment: Environment,
        instruments: dict[str, Any],
        *,
        levels: Levels,
        about: About,
        watch: RampMonitor | None,
    ) -> None:
        self.guard, self.chain, self.environment = guard, guard.chain, environment
        self.instruments, self.levels, self.about, self._watch = instruments, levels, about, watch
        # By role, where each check so far would tune: true ranges are known only on opening.
        self._tunings: set[tuple[str, float | None]] = set()
        self._modulated = False  # whether any of those checks was of more than one tone

    @property
    def capabilities(self) -> frozenset[Capability]:
        """What a measurement may ask of this rig."""
        has = {
            Capability.POWER: True,
            Capability.MODULATED_SOURCE: self.chain.source.modulates,
            Capability.IQ_RECEIVER: "receiver" in self.instruments,
            Capability.SWEPT_ANALYZER: "analyzer" in self.instruments,
            Capability.SUPPLY: "supply" in self.instruments,
            Capability.CHAMBER: "chamber" in self.instruments,
        }
        return frozenset(capability for capability, there in has.items() if there)

    def calibrated(self, frequency_hz: float | None = None) -> bool:
        """Say whether levels at this carrier are calibrated, and not just nominal."""
        at_hz = frequency_hz or self.about.frequency_hz
        if self.chain.calibration is not None and at_hz is not None:
            return self.chain.has_reference(at_hz)
        return self.chain.own_scales

    def floor(self, symbol_rate_hz: float, frequency_hz: float | None = None) -> dict[str, Any]:
        """Return the bench's own evm_rms_pct, mer_db and acpr_db, if a through measured them."""
        calibration, at_hz = self.chain.calibration, frequency_hz or self.about.frequency_hz
        found = calibration.floor(symbol_rate_hz, at_hz) if calibration and at_hz else None
        return found.model_dump(include={"evm_rms_pct", "mer_db", "acpr_db"}) if found else {}

    def identities(self) -> dict[str, dict[str, str]]:
        """Return each instrument's driver and address and, once opened, its model and serial."""
        drivers = self.instruments if self.about.hardware else {}
        return {role: dict(driver.identity) for role, driver in drivers.items()}

    def output_hz(self, frequency_hz: float | None = None) -> float | None:
        """Return the carrier at the amplifier's output, which an up-converter has moved."""
        return self.chain.output_hz(frequency_hz or self.about.frequency_hz)

    def check_spectrum(self, low_hz: float, high_hz: float) -> None:
        """Refuse frequencies at the output that `spectrum` cannot measure."""
        ends_hz = check_span(self.chain, low_hz, high_hz)
        if self.about.hardware:
            self._tunings |= {("analyzer", end_hz) for end_hz in ends_hz}

    def usable_hz(self, sample_rate_hz: float) -> float:
        """Return the width about the carrier that a capture at this rate shows truly."""
        return usable_hz(self.chain, sample_rate_hz)

    def feed(self, frequency_hz: float | None = None) -> Response | None:
        """Return the response from a waveform to the amplifier's input, unless it is flat."""
        side = Side.of(self.chain.before, frequency_hz or self.about.frequency_hz, before=True)
        return self.chain.feed if side.flat else side.response

    def ceiling_dbm(self, waveform: Waveform, frequency_hz: float | None = None) -> float:
        """Return the highest mean input at which this waveform may play.

        While the rig is open, it falls by any excess gain that the guard counts as drive.
        """
        return self.guard.ceiling_dbm(waveform, frequency_hz)

    def check(
        self,
        waveform: Waveform,
        *,
        input_dbm: float,
        frequency_hz: float | None = None,
        span_hz: float | None = None,
        searched: bool = False,
    ) -> Checked:
        """Refuse a point that would pass a rating or that the instruments cannot measure.

        `span_hz` is the width that the measurement needs. A level that is `searched` for stops
        at the waveform's ceiling.
        """
        route = self.guard.route(waveform, frequency_hz)
        if self.about.hardware:
            check_instruments(route, self.levels, span_hz)
            self._tunings |= tunings(route)
            self._modulated |= route.tone_hz is None
        if searched:
            input_dbm = min(input_dbm, self.guard.planned_ceiling_dbm(route))
        self.guard.check(input_dbm, waveform, frequency_hz)
        if self._watch is not None and not self._watch.accept_blind_start:
            check_first_step(self.guard, route)
        checked = Checked(self.guard, self.levels, route, input_dbm)
        return replace(checked, warnings=doubts(checked)) if self.about.hardware else checked

    def check_conditions(
        self,
        *,
        temperature_c: float | None = None,
        supply_v: float | None = None,
        frequencies_hz: Iterable[float | None] = (None,),
    ) -> None:
        """Refuse a temperature or a supply voltage that the rig cannot set, or is not rated for."""
        self.environment.check(condition := Condition(temperature_c, supply_v))
        for at_hz in frequencies_hz if self.about.hardware else ():
            at_hz = at_hz or self.about.frequency_hz
            self.environment.check_saturation(condition, self.chain, self.levels, at_hz)
