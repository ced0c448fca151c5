"""Raising the drive in steps, with the instruments as witnesses to what the rig claims."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from ...dsp.waveform import Waveform
from ..limits import ROUNDING_DB
from ..path.route import Route
from .guard import COUNTED_DB, AmplifierError, Excess, Guard
from .monitor import RampMonitor
from .witnesses import DisagreementError, Witness, compare_witnesses

_SMALL_SIGNAL_DB = 15.0  # under the knee: above that an amplifier's gain may have a shape
_EXPANSION_DB = 2.0  # tuned: twice the rise of the linearised DVB tube
_SETTLED_DB = 20.0  # over the floor: the noise moves a reading by under 0.1 dB
_REPEATS_DB = 0.4  # two readings that are further apart than this are noise
_DRIFT_DB = 0.2  # twice the error of a probe


class PowerReader(Protocol):
    """Anything that reads the amplifier's mean output."""

    name: str

    def floor_dbm(self, route: Route) -> float:
        """Return what it reads with RF off, which is so when it is first asked of a route."""

    def read(self, route: Route, input_dbm: float) -> Witness:
        """Read the output of what is playing."""


@dataclass(frozen=True)
class _Baseline:
    """A carrier's first clear reading, which can be taken again to tell drift from drive."""

    waveform: Waveform
    input_dbm: float
    gain_db: float


@dataclass(frozen=True)
class _Comparison:
    """Another instrument's last clear reading, and how far that lay over the first's."""

    witness: Witness
    over_db: float
    settled: bool  # both have been far above their floors


@dataclass
class _Carrier:
    """What has been learnt at one carrier. Gains are uncorrected."""

    baseline: _Baseline | None = None
    highest_gain_db: float = -math.inf  # of the clear readings, less the drift
    explained_db: float = -math.inf  # so much of that is known to be no drift
    drift_db: float = 0.0
    # By the names of the first instrument and the other.
    comparisons: dict[tuple[str, str], _Comparison] = field(default_factory=dict)
    moved: bool = False  # to another condition, since its drift was measured


@dataclass
class _Ascent:
    """What has been learnt of the waveform that is playing."""

    asked_dbm: float = -math.inf
    highest_dbm: float = -math.inf
    heard: bool = False
    linear_gain_db: float | None = None


class Ramp:
    """Takes the guard from RF off to a level, for one session.

    `readers` gives those that can read a route. The first reads every step. The others, which may
    be slow, read until they have been compared with it at a carrier, and then only where a ramp
    ends. `inspect` is called after each step, and `calibrated` says whether the rig's levels are
    so at a carrier.
    """

    def __init__(
        self,
        guard: Guard,
        monitor: RampMonitor,
        readers: Callable[[Route], Sequence[PowerReader]],
        *,
        inspect: Callable[[], None],
        calibrated: Callable[[float | None], bool],
    ) -> None:
        self._guard, self._monitor, self._readers = guard, monitor, readers
        self._inspect, self._calibrated = inspect, calibrated
        self._carriers: dict[float | None, _Carrier] = {}
        self._ascent = _Ascent()
        self.input_dbm = -math.inf
        self.witnesses: list[Witness] = []  # of the last step
        monitor.forget()

    def play(self, route: Route, target_dbm: float, *, searched: bool) -> float:
        """Climb to a level; return it as set. One that is `searched` for may end lower."""
        guard, carrier = self._guard, self._carriers.setdefault(route.frequency_hz, _Carrier())
        if carrier.moved and carrier.baseline is not None:
            self._measure_drift(route.frequency_hz)
        carrier.moved = False
        may_have_drifted, arrived = carrier.baseline is not None, False
        while True:
            top_dbm = target_dbm
            if not guard.allows(route, target_dbm):
                if may_have_drifted and carrier.highest_gain_db > carrier.explained_db + _DRIFT_DB:
                    may_have_drifted = arrived = False
                    self._measure_drift(route.frequency_hz)
                    continue
                top_dbm = guard.held_dbm(route, target_dbm, searched=searched)
            now_dbm = self._ascent.asked_dbm
            if arrived and top_dbm <= now_dbm <= target_dbm and guard.allows(route, now_dbm):
                if top_dbm < target_dbm or not may_have_drifted:
                    carrier.explained_db = carrier.highest_gain_db
                return self.input_dbm
            level_dbm = self._next_dbm(route, top_dbm)
            arrived = level_dbm == top_dbm
            self._step(route, level_dbm, last=arrived)

    def conditions_changed(self) -> None:
        """Take the change in gain that follows as the amplifier's own, and measure it."""
        self._monitor.forget()
        for carrier in self._carriers.values():
            carrier.moved = True

    def judge(self, route: Route, witness: Witness) -> None:
        """Judge one more reading of the level that is playing."""
        self._guard.check_not_inhibited()
        witnesses = self._with_others(self._carriers[route.frequency_hz], [witness])
        calibrated = self._calibrated(route.frequency_hz)
        self._monitor.judge(route, self.input_dbm, witnesses, calibrated=calibrated)

    def _next_dbm(self, route: Route, top_dbm: float) -> float:
        monitor, ascent = self._monitor, self._ascent
        if self._guard.playing is not route:
            self._begin(route)
            return monitor.first_dbm(route, top_dbm, self._guard.blind_dbm(route))
        level_dbm = monitor.next_dbm(ascent.asked_dbm, top_dbm, route.pulse_db)
        if ascent.heard or monitor.accept_blind_start:
            return level_dbm
        blind_dbm = self._guard.blind_dbm(route)
        if level_dbm > blind_dbm + ROUNDING_DB and ascent.asked_dbm >= blind_dbm:
            raise AmplifierError(
                f"The drive was stopped at {ascent.asked_dbm:+.2f} dBm, because no signal reaches "
                f"the {self.witnesses[0].name}, and more could pass a rating if the path has "
                f"{route.slip_db:.0f} dB more gain than the rig says. Check that the amplifier is "
                "on, and every cable: an open output can destroy it. If all is well, use less loss "
                "after the amplifier, or accept the risk with accept_blind_start = true in "
                "[amplifier]."
            )
        return level_dbm if level_dbm <= blind_dbm + ROUNDING_DB else blind_dbm

    def _begin(self, route: Route) -> None:
        """Turn RF off, and read the floors."""
        self._guard.off()
        self._ascent = _Ascent()
        idle_dbm = [reader.floor_dbm(route) for reader in self._readers(route)]
        self._monitor.judge_idle(idle_dbm[0], calibrated=self._calibrated(route.frequency_hz))

    def _step(self, route: Route, level_dbm: float, *, last: bool) -> None:
        carrier, ascent = self._carriers[route.frequency_hz], self._ascent
        self.input_dbm = self._guard.play(route, input_dbm=level_dbm)
        main, *others = self._readers(route)
        first = self._read(main, route)
        self.witnesses = [first]
        for reader in others:
            known = carrier.comparisons.get((main.name, reader.name))
            if last or known is None or not known.settled:
                self.witnesses.append(self._confirm(route, reader))
        witnesses = self._with_others(carrier, self.witnesses)
        calibrated = self._calibrated(route.frequency_hz)
        self._monitor.judge(route, self.input_dbm, witnesses, calibrated=calibrated)
        if first.clear and level_dbm > ascent.highest_dbm:
            gain_db = self._gain_db(route, first)
            if ascent.linear_gain_db is None:
                ascent.linear_gain_db = gain_db
            self._monitor.judge_compression(route, self.input_dbm, ascent.linear_gain_db - gain_db)
        ascent.asked_dbm, ascent.highest_dbm = level_dbm, max(ascent.highest_dbm, level_dbm)
        ascent.heard = ascent.heard or first.heard or any(one.clear for one in witnesses)
        if not route.vouched:
            self._count_excess(route, carrier, witnesses)
        self._inspect()

    def _read(self, reader: PowerReader, route: Route) -> Witness:
        witness = reader.read(route, self.input_dbm)
        self._guard.check_not_inhibited()
        return witness

    def _gain_db(self, route: Route, witness: Witness) -> float:
        """Return the gain at this step, within the pulse if there is one."""
        return witness.within_pulse(route.pulse_db).signal_dbm - route.pulse_db - self.input_dbm

    def _confirm(self, route: Route, reader: PowerReader) -> Witness:
        """Return one more instrument's reading, unless it twice contradicts this step's others."""
        agreement, first = self._monitor.agreement, self.witnesses[0]
        other = self._read(reader, route)
        differs = compare_witnesses([*self.witnesses, other], agreement)
        if differs and not self._monitor.accept_disagreement:
            earlier, other = other, self._read(reader, route)
            scattered = abs(other.read_dbm - earlier.read_dbm) > _REPEATS_DB
            if scattered and not other.above_floor(_SETTLED_DB):
                # Its noise is higher than its floor showed, so this reading is not clear either.
                other = replace(other, floor_dbm=max(other.floor_dbm, other.read_dbm))
            if found := compare_witnesses([*self.witnesses, other], agreement):
                raise DisagreementError(
                    f"The drive was stopped at {self.input_dbm:+.2f} dBm, because at the "
                    f"amplifier's output {found.describe()}; {found.explain(route.chain.before)}"
                )
        if first.clear and other.clear:
            known, pair = self._carriers[route.frequency_hz].comparisons, (first.name, other.name)
            settled = first.above_floor(_SETTLED_DB) and other.above_floor(_SETTLED_DB)
            settled = settled or (pair in known and known[pair].settled)
            known[pair] = _Comparison(other, other.least_dbm - first.signal_dbm, settled)
        return replace(other, gated_db=first.gated_db)

    @staticmethod
    def _with_others(carrier: _Carrier, witnesses: list[Witness]) -> list[Witness]:
        """Where another instrument was not read, add what it would have read."""
        first, read = witnesses[0], {one.name for one in witnesses}
        inferred = [
            Witness(
                other,
                first.signal_dbm + known.over_db,
                calibrated=known.witness.calibrated,
                gated_db=first.gated_db,
            )
            for (main, other), known in carrier.comparisons.items()
            if first.clear and main == first.name and other not in read
        ]
        return [*witnesses, *inferred]

    def _count_excess(self, route: Route, carrier: _Carrier, witnesses: list[Witness]) -> None:
        """Tell the guard of gain that may be drive, by the reading that is worse.

        A slip adds the same gain at every level. So near the knee, compression and a little
        expansion are the amplifier's own, and are taken out.
        """
        uncorrected_dbm, first = self.input_dbm - route.input_error_db, witnesses[0]
        own_change_db, linear_gain_db = carrier.drift_db, self._ascent.linear_gain_db
        near_knee_dbm = self._monitor.levels.knee_dbm - _SMALL_SIGNAL_DB - route.weighted_db
        if first.clear and linear_gain_db is not None and self.input_dbm > near_knee_dbm:
            own_change_db += min(first.signal_dbm - self.input_dbm - linear_gain_db, _EXPANSION_DB)

        def gain_db(witness: Witness) -> float:
            return witness.least_dbm - witness.correction_db - uncorrected_dbm - own_change_db

        clear_db = [gain_db(one) for one in witnesses if one.clear]
        carrier.highest_gain_db = max([carrier.highest_gain_db, *clear_db])
        if carrier.baseline is None and first.above_floor(_SETTLED_DB):
            read_db = first.signal_dbm - self.input_dbm
            carrier.baseline = _Baseline(route.waveform, self.input_dbm, read_db)
        highest_db = carrier.highest_gain_db
        if highest_db == -math.inf and first.heard:
            highest_db = gain_db(first) - COUNTED_DB  # for the next step only: it may be noise
        own_db = self._monitor.own_gain_db
        excess = Excess(route.frequency_hz, highest_db, own_db, route.input_error_db)
        self._guard.count_excess(excess)

    def _measure_drift(self, frequency_hz: float | None) -> None:
        """Take the baseline again. A rise in it is the amplifier's own, from heat or its supply.

        The excess is then judged afresh, on a ramp from the bottom.
        """
        carrier = self._carriers[frequency_hz]
        baseline, highest_db = carrier.baseline, carrier.highest_gain_db
        assert baseline is not None
        route = self._guard.route(baseline.waveform, frequency_hz)
        level_dbm = self._guard.held_dbm(route, baseline.input_dbm, searched=True)
        self._guard.off()
        while self._guard.playing is None or self._ascent.asked_dbm < level_dbm:
            self._step(route, self._next_dbm(route, level_dbm), last=False)
        rise_db = self.witnesses[0].signal_dbm - self.input_dbm - baseline.gain_db
        self._guard.off()
        if carrier.moved:
            carrier.drift_db = rise_db
        elif rise_db > carrier.drift_db + _DRIFT_DB:
            carrier.drift_db, highest_db = rise_db, carrier.explained_db
        carrier.highest_gain_db = highest_db
        self._count_excess(route, carrier, self.witnesses[:1])
