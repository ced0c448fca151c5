"""Decode and measure a recording of DVB-S2 or S2X frames."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from ...dsp.arrays import as_samples
from ...dsp.dvbs2.plframe import Framing
from ...dsp.dvbs2.receiver import receive_framed
from ...dsp.errors import InputError
from ...dsp.receive.result import Reception
from ...instruments.formats.files import PathLike, atomic_write
from ...instruments.formats.recordings.levels import clipping_warning, count_clipped
from ...instruments.formats.recordings.writing import npy_writer
from .analysis import RecordingAnalysis
from .recorded import (
    Analysable,
    Discard,
    cut_to_burst,
    given_channels,
    measure_waveform,
    recording_conditions,
    with_rate,
)

if TYPE_CHECKING:
    from ...dsp.dvbs2.framed_link import FramedLink


def analyze_dvbs2(
    recording: Analysable,
    *,
    sample_rate_hz: float | None = None,
    symbol_rate_hz: float | None = None,
    rolloff: float | None = None,
    offset_hz: float | None = None,
    scrambling_code: int = 0,
    stream: int | None = None,
    link: PathLike | None = None,
    acpr_offset_hz: float | None = None,
    acpr_width_hz: float | None = None,
    acpr_adjacent_width_hz: float | None = None,
    payload_out: PathLike | None = None,
    symbols_out: PathLike | None = None,
) -> RecordingAnalysis:
    """Decode the frames in a file, or in a recording from `open_recording`.

    `payload_out` is a file for the transport stream, and `symbols_out` a .npy file for the
    frames' data symbols. Neither is written unless a frame decodes. `link` is the link.json of
    the frames, which a designed link cannot do without. The rest is as for `analyze`.
    """
    recording, rate_hz = with_rate(recording, sample_rate_hz)
    channels = given_channels(acpr_offset_hz, acpr_width_hz, acpr_adjacent_width_hz)
    expected, framing = None, Framing(scrambling_code)
    if link is not None:
        # A link brings its predistorters and models, which are slow to import.
        from ...dsp.dvbs2.framed_link import framing_of
        from ...instruments.formats.links import load_link

        expected = load_link(link)
        framing = replace(framing_of(expected.layout), scrambling_code=scrambling_code)
        symbol_rate_hz = symbol_rate_hz or expected.symbol_rate_hz
        rolloff = rolloff or expected.rolloff
    given = {"symbol_rate_hz": symbol_rate_hz, "rolloff": rolloff, "offset_hz": offset_hz}
    # The matrices are small, so more BLAS threads would only spin.
    with threadpool_limits(1), suppress(Discard), ExitStack() as outer:
        keep = None if symbols_out is None else outer.enter_context(npy_writer(symbols_out))
        with suppress(Discard), ExitStack() as inner:
            file = None if payload_out is None else inner.enter_context(atomic_write(payload_out))
            reception = receive_framed(
                as_samples(recording),
                rate_hz,
                framing,
                **given,
                stream=stream,
                on_payload=None if file is None else file.write,
                on_symbols=keep,
            )
            if expected is not None:
                reception = _of_the_link(reception, expected)
            if not reception.figures["packets"]:
                raise Discard
        if not reception.locked:
            raise Discard
    figures, notes = dict(reception.figures), [*recording.warnings, *reception.warnings]
    if payload_out is not None and not figures["packets"]:
        notes.append(f"There are no transport packets, so {payload_out} was not written.")
    if symbols_out is not None and not reception.locked:
        notes.append(f"No frame decoded, so {symbols_out} was not written.")
    burst = cut_to_burst(recording, figures) if figures["frames"] else recording
    signal = figures if reception.locked else given
    waveform, traces = measure_waveform(burst.channel(0), rate_hz, signal, channels, notes)
    clipping = clipping_warning(recording, count_clipped(recording))
    return RecordingAnalysis(
        recording.path.name,
        figures | waveform | {"sample_rate_hz": rate_hz, "clipped": clipping is not None},
        reception.stages,
        reception.failure,
        (*filter(None, [clipping]), *notes),
        recording_conditions(recording, burst, None) | {"DVB-S2 frames": frame_facts(figures)},
        reception.traces | traces,
    )


def _of_the_link(reception: Reception, link: "FramedLink") -> Reception:
    """Refuse frames of another link. Where none decoded, say that this may be the cause."""
    from .link_frames import describe_link

    kinds = [kind for kind in reception.figures["modcods"] if kind["mer_db"] is not None]
    found = [(kind["modcod"], kind["frame"], kind["pilots"]) for kind in kinds]
    if (link.modcod.name, link.modcod.frame, link.pilots) in found:
        return reception
    if found:
        raise InputError(
            f"The capture is of another link: it holds {_kind_text(kinds[0])}, and the file "
            f"describes {describe_link(link)}. Name the right file, or leave out --link."
        )
    advice = (
        f"No frame of this link ({describe_link(link)}) decoded. The capture may be of another "
        "link, or too noisy, or not have passed the amplifier at the link's back-off."
    )
    stages = [stage if stage.ok else replace(stage, advice=advice) for stage in reception.stages]
    return replace(reception, stages=tuple(stages))


def _kind_text(kind: Mapping[str, Any]) -> str:
    pilots = "with pilots" if kind["pilots"] else "no pilots"
    return f"{kind['modcod']}, {kind['frame']} frames, {pilots}"


def frame_facts(figures: Mapping[str, Any]) -> dict[str, str]:
    """Return the frames' figures in words, by label."""
    if not figures["frames"]:
        return {"Frames": "none"}
    facts = {"Frames": "{frames:,} whole, of which {frames_failed:,} failed".format_map(figures)}
    if figures["dummy_frames"]:
        facts["Dummy frames"] = f"{figures['dummy_frames']:,}"
    for number, kind in enumerate(figures["modcods"], 1):
        text = _kind_text(kind)
        if len(figures["modcods"]) == 1:
            facts["MODCOD"] = text
            continue
        text += ": {frames:,} frames, {frames_failed:,} failed".format_map(kind)
        if kind["mer_db"] is not None:
            text += ", MER {mer_db:.2f} dB".format_map(kind)
        facts[f"MODCOD {number}"] = text
    if figures["locked"]:
        facts["Margin"] = "{margin_db:+.2f} dB of MER over the threshold".format_map(figures)
        facts["LDPC iterations"] = "{ldpc_iterations:.1f} a frame".format_map(figures)
        facts["Transport packets"] = f"{figures['packets']:,}"
    return facts
