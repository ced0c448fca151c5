"""From a result's traces to the page's plots. The page's script knows only lines and dots."""

import time
from collections import deque
from typing import Any

import numpy as np

from ...dsp.arrays import Reals
from ...dsp.decibels import to_db_array
from ...dsp.metrics.tones import tone_spectrum
from ...dsp.quantities import quantity, si_prefix
from ...instruments.capture import Capture
from ...reports.formatting import number
from ...sequences.core.point import Result, Row
from .board import packed
from .readouts import MAIN, own_figures
from .setting import CheckedSetting

_DEEPEST_DB = 110.0  # under the top of a spectrum: a simulator's arithmetic lies lower
_TONE_BINS = 1024
_HISTORY_S, _HISTORY_UPDATES = 60.0, 1000


def _series(style: str, x: Any, y: Any, label: str = "") -> Row:
    """`style` names a line or a kind of dot in plots.js."""
    return {"style": style, "x": packed(x), "y": packed(y), "label": label}


def _axis(label: str, low: float, high: float, *, fixed: bool = False) -> Row:
    """The page rounds the ends, and keeps them while they serve, unless they are `fixed`."""
    return {"label": label, "range": [low, high], "fixed": fixed}


def panels(checked: CheckedSetting, result: Result) -> Row:
    """Return each plot that the signal has, or under "says" why it cannot be drawn."""
    if not checked.setting.signal.modulated:
        return {"spectrum": _spectrum(result)}
    return {
        "constellation": _constellation(checked, result),
        "spectrum": _spectrum(result),
        "am_am": _curve(result, "output_dbm", 1),
        "am_pm": _curve(result, "phase_deg", 2),
    }


def _constellation(checked: CheckedSetting, result: Result) -> Row:
    row, traces, signal = result.row, result.traces, checked.setting.signal
    if "waveform" in signal.table["signal"]:
        return {"says": "A waveform from a file has no known symbols. EVM is against its samples."}
    if not row.get("locked") or not traces.keys() >= {
        "constellation.sample",
        "constellation.ideal",
    }:
        return {"says": f"No lock. {row.get('failure') or ''}"}
    dots, ideal = traces["constellation.sample"], traces["constellation.ideal"]
    reach = 1.25 * float(np.abs(np.r_[ideal.real, ideal.imag]).max())
    return {
        "x": _axis("I", -reach, reach, fixed=True),
        "y": _axis("Q", -reach, reach, fixed=True),
        "square": True,
        "series": [
            _series("ideal", ideal.real, ideal.imag),
            _series("symbols", dots.real, dots.imag),
        ],
        "note": f"carrier {row['worst_carrier']}, the worst" if "worst_carrier" in row else "",
    }


def _spectrum(result: Result) -> Row:
    traces, label = result.traces, "dB from the main channel"
    channels_hz = traces.get("spectrum.channels_hz", np.zeros((0, 2)))
    if "mask.density_db" in traces:  # the very trace that the mask judges
        at_hz, level_db = traces["mask.frequency_hz"], traces["mask.density_db"]
        label = "dB from the flat top"
        channels_hz = channels_hz - (channels_hz[0].mean() if channels_hz.size else 0)
    elif "spectrum.output_db" in traces:
        at_hz, level_db = traces["spectrum.frequency_hz"], traces["spectrum.output_db"]
    elif "sweep.dbm" in traces:
        at_hz, level_db, label = traces["sweep.offset_hz"], traces["sweep.dbm"], "dBm"
    elif isinstance(capture := result.recordings.get("capture"), Capture):
        (at_hz, level_db), label = _lines(capture), "dB from the highest line"
    else:
        return {"says": "A spectrum needs an IQ receiver, or a swept analyzer and a steady tone."}
    top_db = float(np.nanmax(level_db))
    level_db = np.maximum(level_db, top_db - _DEEPEST_DB)
    low_db = float(np.nanpercentile(level_db, 3))
    series = [_series("output", at_hz, level_db, "Output")]
    if "mask.corners_hz" in traces:
        allowed_db = traces["mask.allowed_db"]
        series.append(_series("mask", traces["mask.corners_hz"], allowed_db, "Mask"))
        low_db = min(low_db, float(np.nanmin(allowed_db)))
    scale, letter = si_prefix(float(np.abs(at_hz).max()))
    return {
        "x": _axis(f"Offset ({letter}Hz)", at_hz[0], at_hz[-1], fixed=True) | {"scale": scale},
        "y": _axis(label, min(low_db - 5, top_db - 40), top_db + 4),
        "bands": channels_hz,
        "series": series,
    }


def _lines(capture: Capture) -> tuple[Reals, Reals]:
    """Return a spectrum of tones as a peak detector shows it."""
    spectrum = tone_spectrum(capture.samples[0], capture.sample_rate_hz)
    usable = np.abs(spectrum.frequency_hz) <= (capture.usable_hz or capture.sample_rate_hz) / 2
    at_hz, density = spectrum.frequency_hz[usable], spectrum.density[usable]
    each = -(-density.size // _TONE_BINS)
    starts = np.arange(0, density.size - each + 1, each)
    peaks = np.maximum.reduceat(density, starts)
    return at_hz[starts + each // 2], to_db_array(peaks / (peaks.max() or 1), 1e-30)


def _curve(result: Result, name: str, column: int) -> Row:
    traces = result.traces
    if "transfer.scatter" not in traces:
        return {"says": "The signal's envelope is steady, or the capture does not hold it."}
    inputs, values = traces["transfer.input_dbm"], traces[f"transfer.{name}"]
    scatter, overall = traces["transfer.scatter"], "overall.input_dbm" in traces
    series = [_series("samples", scatter[:, 0], scatter[:, column])]
    if name == "output_dbm":
        gain_db = float(np.median((values - inputs)[: inputs.size // 4 + 1]))
        series.append(_series("guide", inputs[[0, -1]], inputs[[0, -1]] + gain_db, "Linear"))
    series.append(_series("output", inputs, values, "Amplifier"))
    if overall:
        at_dbm, own = traces["overall.input_dbm"], traces[f"overall.{name}"]
        series.append(_series("overall", at_dbm, own, "Overall"))
        values = np.r_[values, own]
    dbm = "dBm" if result.row.get("calibrated") else "dBm, nominal"
    label = f"Output ({dbm})" if name == "output_dbm" else "Phase (°)"
    return {
        "x": _axis(f"Input ({dbm})", inputs[0], inputs[-1]),
        "y": _axis(label, np.nanmin(values) - 2, np.nanmax(values) + 2),
        "series": series,
    }


class History:
    """A few figures over the last minute, each in a lane of its own."""

    def __init__(self) -> None:
        self._keys: list[str] = []
        self._kept = deque[list[float]](maxlen=_HISTORY_UPDATES)

    def interrupt(self) -> None:
        """Leave a gap in the lines, where nothing was measured."""
        if self._kept:
            self._kept.append([time.monotonic(), *[np.nan] * len(self._keys)])

    def add(self, checked: CheckedSetting, row: Row) -> list[Row]:
        """Take one more row, and return the lanes."""
        figures = checked.plan.sequence.figures
        keys = [key for key in MAIN if key in figures]
        if checked.setting.signal.modulated:  # its history has room for four lanes
            keys = keys[:4]
        else:
            keys += own_figures(checked)[:2]
        if keys != self._keys:
            self._keys = keys
            self._kept.clear()
        values = (None if row.get("clipped") else number(row.get(key)) for key in keys)
        now_s = time.monotonic()
        self._kept.append([now_s, *(np.nan if value is None else value for value in values)])
        kept = np.array(self._kept)
        at_s, *lanes = kept[kept[:, 0] >= now_s - _HISTORY_S].T
        return [_lane(key, at_s - now_s, lane) for key, lane in zip(keys, lanes, strict=True)]


def _lane(key: str, at_s: Reals, values: Reals) -> Row:
    seen = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    label = MAIN[key][0] if key in MAIN else quantity(key).label
    room = max(0.1, 0.1 * float(np.ptp(seen)))
    return {
        "key": key,
        "title": f"{label} ({quantity(key).unit})" if quantity(key).unit else label,
        "x": _axis("Seconds", -_HISTORY_S, 0, fixed=True),
        "y": _axis("", seen.min() - room, seen.max() + room),
        "series": [_series("history", at_s, values)],
    }


def frozen_trace(spectrum: Row) -> Row | None:
    """Return a spectrum's trace to be kept on the page, with the scale that it is on."""
    if "series" not in spectrum:
        return None
    trace = spectrum["series"][0] | {"style": "frozen", "label": time.strftime("Frozen %H:%M")}
    return {"series": trace, "scale": spectrum["y"]["label"]}
