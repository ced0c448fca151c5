"""Envelope, spectrum, AM/AM and AM/PM: what a shot shows without being demodulated."""

import math
from functools import lru_cache

import numpy as np

from ...dsp.arrays import Traces, mean_power
from ...dsp.decibels import to_db
from ...dsp.metrics import Envelope, Spectrum, measure_envelope, measure_spectrum, measure_transfer
from ...dsp.metrics.bands import band_scatter_db
from ...dsp.metrics.waveform import REGROWTH_SLOT, regrowth, rounded_center_hz, waveform_figures
from ...dsp.quantities import Measured
from ...dsp.waveform import Waveform
from ..core.drive import Shot
from ..core.point import Result, Row, merged
from ..core.reading import Reading
from ..stimuli.stimulus import Stimulus, loop_of, whole_band
from .settings import AnalysisSettings


def spectrum(settings: AnalysisSettings, reading: Reading, row: Row) -> Result:
    """Return PAPR, ACPR, occupied bandwidth and the amplifier's curves, of the first channel."""
    return merged(spectrum_alone(settings, reading, row), amplifier_curves(reading, row))


def amplifier_curves(reading: Reading, row: Row) -> Result:
    """Return AM/AM and AM/PM."""
    shot = reading.shot
    return Result({}, _overall_curves(shot, reading.stimulus) | _own_curves(shot))


def spectrum_alone(settings: AnalysisSettings, reading: Reading, row: Row) -> Result:
    """Return PAPR, ACPR and occupied bandwidth."""
    rate_hz = whole_band(reading.stimulus).symbol_rate_hz
    into, out, before = _views(reading.shot, rate_hz)
    channels = settings.acpr_channels(reading.stimulus)
    after, center_hz = output_spectrum(reading), carrier_hz(reading, row)
    figures, traces = waveform_figures(out, after, channels, center_hz, before)
    figures |= _regrowth(settings, reading, center_hz)
    return Result(figures | {"input_papr_db": into.papr_db}, out.traces(sent=into) | traces)


def _regrowth(settings: AnalysisSettings, reading: Reading, center_hz: float) -> Row:
    """Return the regrowth of one carrier. Other signals have no symbol rate to count in."""
    rate_hz = whole_band(reading.stimulus).symbol_rate_hz
    if not rate_hz:
        return {"regrowth_dbc": Measured()}
    return {"regrowth_dbc": _regrowth_of(reading.shot, rate_hz, center_hz, settings.regrowth_rates)}


@lru_cache(maxsize=1)
def _regrowth_of(shot: Shot, symbol_rate_hz: float, center_hz: float, away: float) -> Measured:
    capture, slot_hz = shot.capture, REGROWTH_SLOT * symbol_rate_hz
    found = regrowth(_output_spectrum(shot, symbol_rate_hz), center_hz, symbol_rate_hz, away)
    reach_hz = abs(center_hz) + away * symbol_rate_hz + slot_hz / 2
    if found is None or 2 * reach_hz > (capture.usable_hz or math.inf):
        return Measured()
    level_dbc, at_hz = found
    within_db = 1.96 * band_scatter_db(capture.samples[0], capture.sample_rate_hz, at_hz, slot_hz)
    return Measured(level_dbc, level_dbc - within_db, level_dbc + within_db)


def carrier_hz(reading: Reading, row: Row) -> float:
    """Return where the middle of the signal was received."""
    band = whole_band(reading.stimulus)
    return band.center_hz + rounded_center_hz(row.get("offset_hz"), band.symbol_rate_hz)


def output_spectrum(reading: Reading) -> Spectrum:
    return _output_spectrum(reading.shot, whole_band(reading.stimulus).symbol_rate_hz)


@lru_cache(maxsize=1)  # points that differ only in their added noise share a shot
def _output_spectrum(shot: Shot, symbol_rate_hz: float | None) -> Spectrum:
    y, rate_hz = shot.capture.samples[0], shot.capture.sample_rate_hz
    sps = symbol_rate_hz and rate_hz / symbol_rate_hz
    return measure_spectrum(y, rate_hz, samples_per_symbol=sps, real_carrier=False)


@lru_cache(maxsize=1)
def _views(shot: Shot, symbol_rate_hz: float | None) -> tuple[Envelope, Envelope, Spectrum]:
    """Return the envelopes in and out, and the input's spectrum."""
    into, before = _views_of_sent(shot.sent, symbol_rate_hz)
    sps = symbol_rate_hz and shot.capture.sample_rate_hz / symbol_rate_hz
    out = measure_envelope(shot.capture.samples[0], samples_per_symbol=sps, real_carrier=False)
    return into, out, before


@lru_cache(maxsize=1)  # one loop serves many shots
def _views_of_sent(sent: Waveform, symbol_rate_hz: float | None) -> tuple[Envelope, Spectrum]:
    x, rate_hz = sent.samples, sent.sample_rate_hz
    sps = symbol_rate_hz and rate_hz / symbol_rate_hz
    into = measure_envelope(x, samples_per_symbol=sps, cyclic=True, real_carrier=False)
    return into, measure_spectrum(x, rate_hz, cyclic=True, real_carrier=False)


@lru_cache(maxsize=1)
def _own_curves(shot: Shot) -> Traces:
    return _curves(shot, shot.sent)


@lru_cache(maxsize=1)
def _overall_curves(shot: Shot, stimulus: Stimulus) -> Traces:
    """Return the `overall.*` traces, from the original signal on, if another was sent for it."""
    if np.array_equal((original := loop_of(stimulus)).samples, shot.sent.samples):
        return {}
    curves = _curves(shot, original)
    return {name.replace("transfer.", "overall."): trace for name, trace in curves.items()}


def _curves(shot: Shot, into: Waveform) -> Traces:
    capture = shot.capture
    if (transfer := measure_transfer(into, capture.samples[0], capture.sample_rate_hz)) is None:
        return {}
    return transfer.traces(
        input_scale_dbm=shot.input_dbm - to_db(mean_power(into.samples)),
        output_scale_dbm=capture.scale_dbm or 0.0,
    )
