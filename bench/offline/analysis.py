"""Measure a recording: demodulate it, and take its envelope and spectrum."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ...dsp.arrays import IQ, Traces
from ...dsp.constellations import Constellation
from ...dsp.constellations.catalogue import constellation_of
from ...dsp.errors import InputError, wrong_type
from ...dsp.receive import Reception, Stage, receive
from ...dsp.receive.frontend.carriers import BandPassed, CarrierBand
from ...dsp.transmit.data import prbs_degree
from ...instruments.formats import Recording, load_constellation
from ...instruments.formats.files import PathLike, write_text
from ...instruments.formats.recordings.levels import clipping_warning
from ...instruments.formats.recordings.reference import read_reference
from ...instruments.formats.recordings.writing import npy_writer
from ...reports import Document, Point, write_report
from ..plain import plain
from .carriers import other_carriers, others_warning, own_band
from .recorded import (
    Ahead,
    Analysable,
    Discard,
    cut_to_burst,
    given_channels,
    measure_shape,
    measure_waveform,
    recording_conditions,
    with_rate,
)

_FORMAT_VERSION = 1
_FIGURES_FILE = "analysis.json"


@dataclass(frozen=True, eq=False)
class RecordingAnalysis:
    """What was measured. Without lock, every figure of modulation quality is None.

    `failure` names the stage that failed and what to try. `signals` holds each carrier and burst,
    if all were asked for; the rest is then of the chief one.
    """

    name: str
    figures: dict[str, Any]
    stages: tuple[Stage, ...]
    failure: str | None
    warnings: tuple[str, ...]
    conditions: dict[str, dict[str, str]]
    traces: Traces
    signals: tuple["RecordingAnalysis", ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return what `ampbench analyze --json` prints."""
        notes = {"failure": self.failure, "stages": [asdict(stage) for stage in self.stages]}
        own = dict(plain(self.figures | notes | {"warnings": self.warnings}))
        return own | {"signals": [each.to_dict() for each in self.signals]} if self.signals else own

    def write_report(self, folder: PathLike) -> tuple[Path, Path]:
        """Write report.html, report.pdf and analysis.json; return the paths of the first two."""
        check_report_folder(folder)
        version = metadata.version("ampbench")
        created = datetime.now(UTC).isoformat(timespec="seconds")
        head = {"format_version": _FORMAT_VERSION, "version": version, "created": created}
        record = head | self.to_dict() | {"conditions": self.conditions}
        write_text(Path(folder, _FIGURES_FILE), json.dumps(record, indent=1) + "\n")
        points = [
            Point(each.name, each.figures, each.traces, [asdict(s) for s in each.stages])
            for each in self.signals or [self]
        ]
        document = Document(
            title=f"Analysis of {self.name}",
            kind="analysis",
            verdict=None,
            simulated=False,
            created=created,
            version=version,
            conditions=self.conditions,
            points=points,
            warnings=self.warnings,
        )
        return write_report(document, folder)


def check_report_folder(folder: PathLike) -> None:
    """Refuse a folder in which a report would replace anything but an earlier analysis."""
    path = Path(folder)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. Name a folder for the report.")
    reported = (path / "report.html").exists() or (path / "report.pdf").exists()
    if (path / "run.json").exists() or (reported and not (path / _FIGURES_FILE).exists()):
        raise InputError(f"{path} holds a run or another report. Name a new folder.")


def analyze(
    recording: Analysable,
    *,
    sample_rate_hz: float | None = None,
    symbol_rate_hz: float | None = None,
    rolloff: float | None = None,
    offset_hz: float | None = None,
    constellation: Constellation | PathLike | None = None,
    equalizer: str = "cma+sdd",
    detector: str = "nearest",
    reference: ArrayLike | PathLike | None = None,
    acpr_offset_hz: float | None = None,
    acpr_width_hz: float | None = None,
    acpr_adjacent_width_hz: float | None = None,
    symbols_out: PathLike | None = None,
    sent: Analysable | None = None,
    all_signals: bool = False,
) -> RecordingAnalysis:
    """Measure a file, an array, a `Capture` or a `Recording`. Whatever is left out is estimated.

    `reference` is what was sent: a PRBS name, or complex symbols or integer labels, as an array
    or a file. ACPR's width and offset are (1 + roll-off) symbol rates unless given.
    `symbols_out` is a .npy file for the equalised symbols, which is written only on lock.
    Without it, and given both the constellation and the reference, the receiver trains on the
    reference where it cannot lock blindly, as that of a run does.

    With `sent`, the waveform that went into the amplifier, any modulation is measured against that.
    With `all_signals`, every carrier and burst is measured, each on its own band and span.
    """
    recording, rate_hz = with_rate(recording, sample_rate_hz)
    channels = given_channels(acpr_offset_hz, acpr_width_hz, acpr_adjacent_width_hz)
    if all_signals and any(given is not None for given in (sent, offset_hz, symbols_out)):
        raise InputError(
            "--all measures every signal in the recording. Leave out --sent, --offset and "
            "--symbols-out, which are for one."
        )
    if sent is not None:
        from .against_sent import analyze_against

        of_symbols = symbol_rate_hz, rolloff, constellation, reference, symbols_out
        if any(given is not None for given in of_symbols):
            raise InputError(
                "With --sent nothing is demodulated. Leave out the symbol rate, roll-off, "
                "constellation, reference and --symbols-out."
            )
        equalise = equalizer.strip().lower() != "none"
        return analyze_against(recording, sent, channels, equalise=equalise)
    if isinstance(constellation, str | os.PathLike):
        assumed: list[str] = []
        constellation = load_constellation(constellation, warn=assumed.append)
        recording = recording.warned(*assumed)
    elif not isinstance(constellation, Constellation | None):
        raise wrong_type(constellation, "a constellation", "a Constellation, a name or a file")
    measure = partial(
        _one_signal,
        rate_hz=rate_hz,
        symbol_rate_hz=symbol_rate_hz,
        rolloff=rolloff,
        constellation=constellation,
        equalizer=equalizer,
        detector=detector,
        reference=reference,
        known=_reference(reference),
        channels=channels,
        symbols_out=symbols_out,
    )
    if all_signals:
        from .every_signal import analyze_all

        return analyze_all(recording, rate_hz, measure)
    return measure(recording, offset_hz)


def _one_signal(
    recording: Recording,
    offset_hz: float | None,
    band: CarrierBand | None = None,
    *,
    rate_hz: float,
    symbol_rate_hz: float | None,
    rolloff: float | None,
    constellation: Constellation | None,
    equalizer: str,
    detector: str,
    reference: object,
    known: Any,
    channels: dict[str, float],
    symbols_out: PathLike | None,
) -> RecordingAnalysis:
    """Measure the signal that the receiver finds: in the recording, or in one `band` of it."""
    notes = list(recording.warnings)
    # An amplifier moves the rings, so the reference tells the constellation better than a capture.
    told = None
    if constellation is None and np.iscomplexobj(known) and np.size(known):
        told = constellation_of(np.ravel(known))
    # Saved symbols never owe anything to data.
    trainable = known is not None and constellation is not None and symbols_out is None
    shape = None
    try:
        # Our own threads fill the cores, and those of BLAS would spin beside them.
        with threadpool_limits(1), ExitStack() as stack:
            ahead = stack.enter_context(Ahead(recording, rate_hz, symbol_rate_hz))
            keep: Callable[[IQ], None] | None = None
            if symbols_out is not None:
                keep = stack.enter_context(npy_writer(symbols_out))
            attempt = partial(
                receive,
                recording if band is None else BandPassed(recording, band.low, band.high),
                rate_hz,
                symbol_rate_hz=symbol_rate_hz,
                rolloff=rolloff,
                offset_hz=offset_hz,
                equalizer=equalizer.strip().lower(),
                detector=detector,
                reference=known,
                train=trainable,
                on_symbols=keep,
            )
            reception = attempt(constellation=constellation or told)
            if told and reception.locked:
                notes.append(
                    f"The reference lies on {told.name}, so its labels give the BER. Give the "
                    "constellation if its labels differ."
                )
            elif told and not any(stage.name == "tracking" for stage in reception.stages):
                reception = attempt()  # it may be another signal's, and no symbols were saved yet
            clipping = clipping_warning(recording, ahead.clipped.result())
            figures, burst = dict(reception.figures), recording
            if reception.locked:
                burst = cut_to_burst(recording, figures)
                shape = ahead.shape_of(burst, rate_hz / figures["symbol_rate_hz"])
            if keep and not reception.locked:
                raise Discard
    except Discard:
        notes.append(f"Nothing locked, so {symbols_out} was not written.")
    notes += _uncounted(reception)
    # Without lock the receiver's estimates are not to be trusted, but what the user gave is.
    given = {"symbol_rate_hz": symbol_rate_hz, "rolloff": rolloff, "offset_hz": offset_hz}
    signal = figures if reception.locked else given
    burst_alone = burst.channel(0)
    shape = shape or measure_shape(burst_alone, rate_hz, signal["symbol_rate_hz"])
    others = other_carriers(shape[1], burst.length, rate_hz, figures) if reception.locked else []
    if others and band is None:
        notes.append(others_warning(others, rate_hz))
    edges = None if band is None else (band.low, band.high)
    edges = own_band(figures, others, rate_hz) if others else edges
    alone = measure_shape(burst_alone, rate_hz, signal["symbol_rate_hz"], edges) if edges else None
    waveform, traces = measure_waveform(burst_alone, rate_hz, signal, channels, notes, shape, alone)
    figures |= waveform | {"sample_rate_hz": rate_hz, "clipped": clipping is not None}
    return RecordingAnalysis(
        recording.path.name,
        figures,
        tuple(reception.stages),
        reception.failure,
        (*filter(None, [clipping]), *notes, *reception.warnings),
        recording_conditions(recording, burst, reference),
        reception.traces | traces,
    )


def _uncounted(reception: Reception) -> list[str]:
    """Warn of a BER that rests on only some of the symbols, which may be the safest ones."""
    figures, points = reception.figures, reception.constellation
    if figures["ber"] is None or points is None:
        return []
    share = figures["bits"] / points.bits / figures["symbols"]
    if share > 0.9 or any("left out of the BER" in text for text in reception.warnings):
        return []
    return [
        f"The BER counts only {100 * share:.0f} % of the symbols. The others are missing from the "
        f"reference, or lie on no point of {points.name} there. Check the constellation."
    ]


def _reference(reference: ArrayLike | PathLike | None) -> Any:
    if isinstance(reference, str) and prbs_degree(reference):
        return reference
    if isinstance(reference, str) and reference.isalnum() and not Path(reference[:200]).exists():
        raise InputError(
            f"--reference {reference!r} is neither a file nor a PRBS. Name a file of symbols or "
            "labels, or give prbs9 to prbs31."
        )
    return read_reference(reference) if isinstance(reference, str | os.PathLike) else reference
