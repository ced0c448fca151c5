"""A swept analyzer, from its profile."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....dsp.arrays import Reals
from ....dsp.errors import InputError
from ...limits import Limits, hz
from ...roles import AnalyzerSweep, SweptTrace
from ...stopwatch import settle
from ..driver import LinkError
from ..generators import SLOW
from ..visa import RefusedError, mode_set_by
from .commands import NumberCommand, filled
from .driver import PresetSettings, ProfileDriver, least_rating, widest
from .link import ProfileLink
from .ranges import AnalyzerRanges
from .role_commands import AnalyzerCommands, TraceFormat

_MIXER_DBM = -10.0  # at the reference level, as analyzers couple their own attenuators
_COMPRESSED_DBM = 0.0  # at the mixer. A judgement: they reach 1 dB from about -5 to +10 dBm
_RANGE_STEP_DB = 10.0
_BLANK_DBM = -190.0  # far under thermal noise in 1 Hz
_VBW_PER_RBW = 3  # a narrower video filter would average decibels
_POINTS_PER_RBW = 10  # so that an RMS point reads a tone within 0.04 dB
_POINTS = (401, 20001)
_SWEEP_FACTOR, _LONGEST_SWEEP_S = 5, 1500.0  # a swept filter takes about 2.5 span / RBW^2
_POLL_S, _BEGUN_S = 0.01, 0.1


class ProfileAnalyzer(ProfileDriver[AnalyzerCommands, AnalyzerRanges]):
    """Takes single sweeps in dBm, and reports the settings that it reads back after making all."""

    settings_model = PresetSettings
    _trace_query = 0  # which of the profile's queries this firmware answers
    _trace_answered = False
    _last_levels: Reals | None = None

    def open(self) -> None:
        """Connect, check the identity, preset, and stop sweeping."""
        with self._met() as link:
            self._set_up(link, preset=True)

    def sweep(self, sweep: AnalyzerSweep) -> SweptTrace:
        """Return one whole sweep, begun after this call, at the nearest settings that it has."""
        self._check(sweep)

        def read(link: ProfileLink) -> SweptTrace:
            self._meet(link)
            self._check(sweep)
            if mode_set_by.get(self.settings.address) is not link or link.changed():
                self._set_up(link, preset=False)
            return self._ranged(link, sweep)

        return self._read_twice(read)

    def _limits(self, possible: Sequence[AnalyzerRanges]) -> Limits:
        return Limits(
            frequency_hz=widest(one.frequency_hz for one in possible),
            level_dbm=(-math.inf, max(one.reference_dbm[1] for one in possible)),
            max_input_dbm=least_rating(one.max_input_dbm for one in possible),
            rbw_hz=widest(one.rbw_hz for one in possible),
        )

    def _check(self, sweep: AnalyzerSweep) -> None:
        sound = 0 <= sweep.span_hz < math.inf and 0 < sweep.rbw_hz < math.inf
        if not (sound and math.isfinite(sweep.reference_dbm + sweep.extra_attenuation_db)):
            raise InputError(f"{sweep} is no sweep. Give finite numbers, and a positive RBW.")
        for edge_hz in sweep.centre_hz - sweep.span_hz / 2, sweep.centre_hz + sweep.span_hz / 2:
            self.limits.check_frequency(edge_hz)

    def _set_up(self, link: ProfileLink, *, preset: bool) -> None:
        commands = self._commands
        link.forget()
        if preset:
            self._preset(link, commands)
        for command in commands.mode:
            link.send(command, patience=SLOW)
        if not link.fix(commands.continuous):
            raise link.fault("cannot stop sweeping. Check its profile")
        link.fix(commands.unit)
        self._clear_offset(link, commands.offset)
        for fixed in self._setup(commands):
            self._fix(link, fixed)
        link.watch(*link.known_queries(commands.unit, commands.offset, *self._setup(commands)))
        mode_set_by[self.settings.address] = link

    def _ranged(self, link: ProfileLink, sweep: AnalyzerSweep) -> SweptTrace:
        """Sweep; while that overloads it, sweep again at a higher reference level."""
        while True:
            with link.together(*self._read_backs()):
                self._configure(link, sweep)
            trace = self._take(link, sweep)
            highest_dbm, cause = float(trace.level_dbm.max()), link.alarm(self._commands.alarms)
            if cause is None and highest_dbm - trace.attenuation_db <= _COMPRESSED_DBM:
                return trace
            reference_dbm = self._reference_dbm(sweep)
            if reference_dbm >= self._ranges.reference_dbm[1]:
                raise link.fault(
                    f"has {cause or 'an overload'} at its highest reference level, and reads "
                    f"{highest_dbm:+.1f} dBm. Check the losses before it"
                )
            sweep = replace(sweep, reference_dbm=max(reference_dbm + _RANGE_STEP_DB, highest_dbm))

    def _read_backs(self) -> list[str]:
        """Return the queries of the numbers that a sweep sets."""
        commands = self._commands
        tuning = commands.centre, commands.span, commands.rbw, commands.vbw, commands.points
        return [one.get for one in (*tuning, commands.reference, commands.attenuation)]

    def _configure(self, link: ProfileLink, sweep: AnalyzerSweep) -> None:
        commands, ranges = self._commands, self._ranges
        span_hz = self._span_hz(sweep)
        tuning = [(commands.centre, sweep.centre_hz), (commands.span, span_hz)]
        if span_hz < link.read(commands.span):  # or the old span might not fit at the new centre
            tuning.reverse()
        for variable, value in tuning:
            self._make(link, variable, value)
        rbw_hz = self._make(link, commands.rbw, _nearest_rbw_hz(sweep.rbw_hz, ranges))
        try:
            self._make(link, commands.vbw, min(_VBW_PER_RBW * rbw_hz, ranges.max_vbw_hz))
        except RefusedError:
            self._make(link, commands.vbw, rbw_hz)
        attenuation_db = _attenuation_db(sweep, ranges)
        # Either of these may bound the other, so the attenuation is made again after the level.
        with suppress(RefusedError):
            self._make(link, commands.attenuation, attenuation_db)
        self._make(link, commands.reference, self._reference_dbm(sweep))
        self._make(link, commands.attenuation, attenuation_db)
        if ranges.points[0] < ranges.points[1]:
            wanted = 2 * math.ceil(_POINTS_PER_RBW * span_hz / rbw_hz / 2) + 1
            self._make(link, commands.points, _within(_within(wanted, _POINTS), ranges.points))
        for fixed in commands.rms if sweep.detector == "rms" else commands.peak:
            link.fix(fixed)

    def _span_hz(self, sweep: AnalyzerSweep) -> float:
        return max(sweep.span_hz, self._ranges.min_span_hz) if sweep.span_hz else 0.0

    def _reference_dbm(self, sweep: AnalyzerSweep) -> float:
        return _within(math.ceil(sweep.reference_dbm), self._ranges.reference_dbm)

    def _make(self, link: ProfileLink, variable: NumberCommand, value: float) -> float:
        """Set a number, unless it still stands as this connection left it; return the read-back."""
        with link.keeping(filled(variable.set, value=value), variable.get) as reply:
            return link.finite(variable, reply)

    def _confirmed(
        self, link: ProfileLink, variable: NumberCommand, low: float, high: float, asked: float
    ) -> float:
        if not low <= (actual := link.read(variable)) <= high:
            command = filled(variable.set, value=asked)
            raise link.fault(f"reads back {actual:.15g} after {command}. Check its limits")
        return actual

    def _take(self, link: ProfileLink, sweep: AnalyzerSweep) -> SweptTrace:
        commands, ranges = self._commands, self._ranges

        def near(variable: NumberCommand, asked: float, tolerance: float) -> float:
            return self._confirmed(link, variable, asked - tolerance, asked + tolerance, asked)

        rbw_hz = _nearest_rbw_hz(sweep.rbw_hz, ranges)
        with link.together(*self._read_backs(), commands.continuous.get):
            rbw_hz = self._confirmed(link, commands.rbw, rbw_hz / 2, rbw_hz * 2, rbw_hz)
            self._confirmed(
                link, commands.vbw, min(rbw_hz, ranges.max_vbw_hz) / 1.2, math.inf, rbw_hz
            )
            centre_hz = near(commands.centre, sweep.centre_hz, max(1, rbw_hz / 10))
            span_hz = near(commands.span, self._span_hz(sweep), 2 + 1e-3 * sweep.span_hz)
            near(commands.reference, self._reference_dbm(sweep), 0.1)
            attenuation_db = near(commands.attenuation, _attenuation_db(sweep, ranges), 0.1)
            points = round(self._confirmed(link, commands.points, 2, 1e6, ranges.points[1]))
            if not link.holds(commands.continuous):
                raise LinkError(f"{link.name} has begun to sweep by itself. Leave its panel alone.")

        sweep_s = min(_SWEEP_FACTOR * span_hz / rbw_hz**2, _LONGEST_SWEEP_S)
        values = self._swept(link, SLOW + sweep_s / self.settings.timeout_s, points)
        frequency_hz = centre_hz + span_hz * np.linspace(-0.5, 0.5, points)
        level_dbm = self._levels(link, values, frequency_hz, rbw_hz)
        noise_hz = ranges.noise_bandwidth_ratio * rbw_hz
        return SweptTrace(frequency_hz, level_dbm, rbw_hz, noise_hz, attenuation_db)

    def _swept(self, link: ProfileLink, patience: float, points: int) -> Reals:
        """Sweep once, wait for the end, and return the numbers of the trace."""
        commands = self._commands
        start_s = time.monotonic()
        if commands.start:
            link.send(commands.start, patience=patience)
        begun = False
        while commands.sweeping:
            sweeping, waited_s = link.is_on(commands.sweeping), time.monotonic() - start_s
            begun = begun or sweeping
            if not sweeping and (begun or waited_s > _BEGUN_S):
                break
            if waited_s > patience * self.settings.timeout_s:
                raise link.fault(f"still sweeps after {waited_s:.3g} s. Check its trigger")
            settle(_POLL_S)
        query = commands.trace.get[self._trace_query]
        try:
            values = _numbers(
                link, commands.trace, query, 1 if commands.start else patience, points
            )
        except LinkError:
            if not self._trace_answered:
                self._trace_query = (self._trace_query + 1) % len(commands.trace.get)
            raise
        self._trace_answered = True
        link.check(query)
        return values

    def _levels(self, link: ProfileLink, values: Reals, at_hz: Reals, rbw_hz: float) -> Reals:
        width = 2 if self._commands.trace.pairs else 1
        if values.size != width * at_hz.size:
            raise link.fault(f"sent {values.size} numbers for {at_hz.size} points. Preset it")
        level_dbm = values[width - 1 :: width]
        slack_hz = max(at_hz[1] - at_hz[0], rbw_hz)
        if width == 2 and at_hz[-1] > at_hz[0] and not (abs(values[::2] - at_hz) <= slack_hz).all():
            raise link.fault(f"sent a trace that does not start at {hz(at_hz[0])}. Preset it")
        if not ((level_dbm > -400) & (level_dbm < 100)).all():
            raise link.fault("sent a trace that is not in dBm. Preset it")
        if level_dbm.max() <= _BLANK_DBM:
            raise link.fault("sent a blank trace, so it has no sweep. Check its trigger")
        last, self._last_levels = self._last_levels, level_dbm
        # Noise makes each sweep new, so the same noise again means that a trigger was lost.
        noisy = np.count_nonzero(np.diff(np.sign(np.diff(level_dbm)))) > level_dbm.size / 4
        if noisy and last is not None and np.array_equal(last, level_dbm):
            raise LinkError(f"{link.name} sent its last sweep again. Check its trigger.")
        return level_dbm.copy()


def _numbers(
    link: ProfileLink, form: TraceFormat, query: str, patience: float, points: int
) -> Reals:
    try:
        if form.encoding == "text" and not form.block:
            text = link.query(query, patience=patience)
        else:
            data = link.block(query, expected_bytes=40 * points, patience=patience)
            if form.encoding != "text":
                kind = np.dtype(form.encoding).newbyteorder(">" if form.big_endian else "<")
                with np.errstate(invalid="ignore"):  # the caller refuses what is no level
                    return np.frombuffer(data, kind).astype(np.float64)
            text = data.decode("latin-1")
        return np.array([float(word) for word in text.strip().removesuffix(",").split(",")])
    except ValueError:
        raise link.fault("sent a trace that is not as its profile says. Preset it") from None


def _within(value: float, ends: tuple[float, float]) -> float:
    return min(max(value, ends[0]), ends[1])


def _nearest_rbw_hz(rbw_hz: float, ranges: AnalyzerRanges) -> float:
    if ranges.rbw_steps:
        decade = 10 ** math.floor(math.log10(rbw_hz))
        steps_hz = [step * decade * scale for step in ranges.rbw_steps for scale in (1, 10)]
        rbw_hz = min(steps_hz, key=lambda step_hz: abs(math.log(step_hz / rbw_hz)))
    return _within(rbw_hz, ranges.rbw_hz)


def _attenuation_db(sweep: AnalyzerSweep, ranges: AnalyzerRanges) -> float:
    step_db = ranges.attenuation_step_db
    suited_db = _within(math.ceil(sweep.reference_dbm) - _MIXER_DBM, ranges.attenuation_db)
    wanted_db = math.ceil((suited_db + sweep.extra_attenuation_db) / step_db - 1e-9) * step_db
    return _within(wanted_db, ranges.attenuation_db)
