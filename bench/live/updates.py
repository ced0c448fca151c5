"""Measuring one setting over and over."""

import math
from dataclasses import replace
from functools import partial

from ...dsp.arrays import Traces
from ...instruments.rig.rig import Rig
from ...instruments.roles import Capability
from ...sequences.analyses.known_data import demodulate_known, loop_alignment
from ...sequences.analyses.mask import mask
from ...sequences.analyses.modulation import NOISE_KEYS, modulation
from ...sequences.analyses.spectrum import amplifier_curves, spectrum_alone
from ...sequences.core.point import Point, Result, merged
from ...sequences.core.reading import Reading
from ...sequences.core.session import Analysis, Session, analyse
from ...sequences.emissions.carrier import SEARCH_HZ
from ...sequences.stimuli.carrier import Signal
from .setting import CheckedSetting

_WHOLE_EVERY = 32  # updates: about three seconds
_CURVES_EVERY = 4
# The two receivers' EVMs may differ by a share, since the known-data fit flatters it by 1 % at
# 4,096 symbols, and by as many percentage points as the blind one's own floor.
_AGREE, _AGREE_PCT = 0.02, 0.01
_STEADY = 0.1  # a larger jump in EVM is for the blind receiver to confirm
_SWEEP_RBW_HZ = 30e3


class _HoldingSession(Session):
    """Finds the drive as a run does, and then holds it until a levelled output has moved."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        self._first: Reading | None = None
        self._count = 0

    def acquire(self, point: Point) -> Reading:
        if (first := self._first) is not None:
            self._count += 1
            reading = self.again(point, first, self._count)
            if not _has_moved(first, reading):
                return reading
        self._first = Session(self.rig).acquire(point)
        return self._first


def _has_moved(first: Reading, reading: Reading) -> bool:
    """Say whether to level again. An output that was out of reach is left until it gets there."""
    if (target_dbm := reading.drive.target_dbm(reading.rig)) is None or reading.row()["levelled"]:
        return False
    return bool(first.row()["levelled"]) or reading.shot.output_dbm > target_dbm


class Updates:
    """The results of one setting. The first is the very one that a run would give.

    The blind receiver takes most of an update's time. On the simulator, where nothing else is
    slow, one carrier goes through it only now and then. In between, EVM is by the receiver for
    known data, if the two agreed on the last capture that both saw, and plus their difference.
    """

    def __init__(self, checked: CheckedSetting, rig: Rig) -> None:
        self._checked, self._rig, self._session = checked, rig, _HoldingSession(rig)
        self._last, self._since_whole = Result({}), 0
        self._receiver: Analysis | None = None  # the quick one, while it may stand in
        self._unseen_pct2 = 0.0  # the squared EVM that only the blind receiver sees

    def next(self, *, whole: bool = False) -> Result:
        """Measure once more. A `whole` result has every figure from this one capture."""
        point, rig = self._checked.point, self._rig
        if rig.about.hardware or not isinstance(getattr(point.detail, "stimulus", None), Signal):
            result = self._checked.plan.sequence.acquire(point, self._session)()
            return merged(result, Result({}, self._swept()))
        reading = self._session.acquire(point)
        self._since_whole += 1
        if not whole and self._since_whole < _WHOLE_EVERY and (quick := self._quick(reading)):
            self._last = quick
        else:
            self._last, self._since_whole = analyse(point, reading), 0
            self._compare_receivers(reading)
        return self._last

    def _compare_receivers(self, reading: Reading) -> None:
        row, self._receiver = self._last.row, None
        signal = self._checked.point.detail.stimulus
        if not row["locked"] or (like := loop_alignment(signal, reading.shot.capture)) is None:
            return
        taps = self._last.traces["equalizer.taps"].shape[1]
        settings = self._checked.plan.sequence.settings.analysis
        demodulate = partial(demodulate_known, taps, like)
        receiver = partial(modulation, demodulate, signal, settings)
        own_pct, quick_pct = row["evm_rms_pct"], receiver(reading, row).row.get("evm_rms_pct")
        if quick_pct is not None and abs(quick_pct - own_pct) < _AGREE * own_pct + _AGREE_PCT:
            self._receiver, self._unseen_pct2 = receiver, own_pct**2 - quick_pct**2

    def _quick(self, reading: Reading) -> Result | None:
        """Return the last result, with all that the page shows at a glance taken afresh."""
        if self._receiver is None:
            return None
        point, last = self._checked.point, self._last
        settings = self._checked.plan.sequence.settings
        analyses = [self._receiver, partial(spectrum_alone, settings.analysis)]
        if settings.mask:
            analyses.append(partial(mask, settings.mask))
        if self._since_whole % _CURVES_EVERY == 0:
            analyses.append(amplifier_curves)
        row = point.detail.row | {key: last.row[key] for key in NOISE_KEYS}
        measurement = replace(point.detail, analyses=tuple(analyses), row=row)
        found = analyse(replace(point, detail=measurement), reading)
        evm_pct = math.sqrt(max(found.row.get("evm_rms_pct", math.inf) ** 2 + self._unseen_pct2, 0))
        if not abs((ratio := evm_pct / last.row["evm_rms_pct"]) - 1) < _STEADY:
            return None
        corrected = {key: ratio * last.row[key] for key in ("evm_rms_pct", "evm_rms_outer_pct")}
        corrected["mer_db"] = last.row["mer_db"] - 20 * math.log10(ratio)
        row, traces = last.row | found.row | corrected, last.traces | found.traces
        return replace(last, row=row, traces=traces)

    def _swept(self) -> Traces:
        """Return the spectrum about the carrier, on a rig that has an analyzer but no receiver."""
        rig, has = self._rig, self._rig.capabilities
        centre_hz = rig.output_hz(self._checked.point.frequency_hz)
        if Capability.IQ_RECEIVER in has or Capability.SWEPT_ANALYZER not in has or not centre_hz:
            return {}
        if rig.guard.playing is None:  # the sequence has turned RF off, to read its floor
            return {}
        trace = rig.spectrum(centre_hz, span_hz=SEARCH_HZ, rbw_hz=_SWEEP_RBW_HZ)
        return {"sweep.offset_hz": trace.frequency_hz - centre_hz, "sweep.dbm": trace.level_dbm}
