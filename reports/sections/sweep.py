"""A modulated signal against drive level and noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...dsp.arrays import Reals
from ..blocks import Block, Figure, Figures, Heading, KeyFigure, Text
from ..document import Document, Point
from ..plots import receiver, signal
from ..plots.rows import against, column, error_ratio, grouped, spread, varied
from ..quantities import TARGET, number, quantity, setting_text, shorten, with_unit
from .front import front
from .parts import definitions, point_plots, present, row_tables, stage_table

_LEVELS = ("ibo_db", "obo_db", "input_dbm", "output_dbm")
_DRIVES = (*_LEVELS, *(TARGET + key for key in _LEVELS))
_NOISES = ("esn0_db", "ebn0_db", "psnr_db")
_POWER_KEYS = [*_LEVELS, "gain_db", "papr_db", "acpr_lower_db", "acpr_upper_db"]
_POWER_KEYS += ["occupied_bandwidth_hz"]
_QUALITY_KEYS = ["locked", "evm_rms_pct", "evm_rms_unequalized_pct", "mer_db"]
_QUALITY_KEYS += ["ber", "ber_low", "ber_high", "bit_errors"]
_LOCK_KEY = (
    "A blind lock used no known data. A trained one fell back on the sent symbols. "
    "A point with no lock has no EVM or BER."
)


def sweep(document: Document) -> Iterator[Block]:
    points, quiet = document.points, _quietest(document)
    limited = [limit["key"] for limit in document.limits]
    others = [key for key in limited if key not in _POWER_KEYS + _QUALITY_KEYS]
    yield from front(document, list(_key_figures(document, quiet)))
    yield Heading("Curves")
    yield Figures(list(_level_curves(document, quiet)))
    yield from _noise_curves(document)
    yield Heading("Constellations")
    yield _gallery(document, quiet)
    yield from _detail(document, quiet)
    yield Heading("Results")
    yield Heading("Power and spectrum", 2)
    yield from row_tables(document, _POWER_KEYS)
    yield Heading("Modulation quality", 2)
    yield from row_tables(document, _QUALITY_KEYS + others, _counts(points) + _LOCK_KEY)
    yield from definitions(
        present(points, [*document.swept, *_POWER_KEYS, *_QUALITY_KEYS, *others])
    )


def _swept(document: Document, keys: Sequence[str]) -> str | None:
    return next((key for key in varied(document, document.points) if key in keys), None)


def _quietest(document: Document) -> list[Point]:
    """Return the points with the least added noise, where the amplifier shows best."""
    noise = _swept(document, _NOISES)
    if noise is None:
        return list(document.points)
    ratios = np.nan_to_num(column(document.points, noise), nan=math.inf, posinf=math.inf)
    return [document.points[index] for index in np.flatnonzero(ratios == ratios.max()).tolist()]


def _noise_note(document: Document, quiet: Sequence[Point]) -> str:
    for key in _NOISES:
        if quiet and key in document.swept:
            return f"With {setting_text(key, quiet[0].row.get(key))}."
    return ""


def _drive(point: Point) -> float:
    """Return a number that rises with the drive."""
    for key, sign in [("ibo_db", -1), ("input_dbm", 1), ("obo_db", -1), ("output_dbm", 1)]:
        if (level := number(point.row.get(key))) is not None:
            return sign * level
    return 0.0


def _where(document: Document, point: Point) -> str:
    keys = varied(document, document.points)
    return shorten(", ".join(setting_text(key, point.row.get(key)) for key in keys), 90)


def _key_figures(document: Document, quiet: Sequence[Point]) -> Iterator[KeyFigure]:
    best = [("evm_rms_pct", "Lowest EVM", 1), ("mer_db", "Highest MER", -1)]
    best += [("acpr_db", "Lowest ACPR", 1), ("output_dbm", "Highest output", -1)]
    for key, label, sign in best:
        values = column(quiet, key)
        if not np.isfinite(values).any():
            continue
        index = int(np.nanargmin(sign * values))
        note = _where(document, quiet[index])
        everywhere = sign * column(document.points, key)
        if np.isfinite(everywhere).sum() == 1:
            label = quantity(key).label
        else:
            worst = with_unit(key, sign * np.nanmax(everywhere))
            note = f"At {note}. " * bool(note) + f"{'Highest' if sign > 0 else 'Lowest'}: {worst}."
        if key == "output_dbm" and document.nominal:
            label += ", nominal"
        yield KeyFigure(label, with_unit(key, values[index]), note)


def _level_curves(document: Document, quiet: Sequence[Point]) -> Iterator[Figure | None]:
    settings, note = varied(document, quiet), _noise_note(document, quiet)
    numeric = [key for key in settings if np.isfinite(column(quiet, key)).all()]
    x = _swept(document, _DRIVES) or next(iter(numeric), None)
    if x is None:
        return
    curves = grouped(quiet, [key for key in settings if key != x])
    x = x.removeprefix(TARGET)
    yield against(document, curves, x, "evm_rms_pct", note=note)
    title = f"ACPR against {quantity(x).label}"
    yield against(document, curves, x, "acpr_db", note="The worse of the two sides.", title=title)
    if x in ("ibo_db", "input_dbm") and len(curves) > 1:
        # Predistortion changes the output at a given input, so this is the fair comparison.
        yield against(
            document, curves, "obo_db", "mer_db", note=f"Compared at equal output. {note}"
        )
    yield against(document, curves, "input_dbm" if x in _LEVELS else x, "output_dbm")
    if _swept(document, _NOISES) is None:
        yield error_ratio(document, curves, x, note=note)
        yield against(document, curves, x, "information_bits", note=note)


def _noise_curves(document: Document) -> Iterator[Figures]:
    if (x := _swept(document, _NOISES)) is None:
        return
    points = document.points
    curves = grouped(points, [key for key in varied(document, points) if key != x])
    theory = list(_theory(points, x))
    note = "Theory is a linear channel with white noise." if theory else ""
    figures = [error_ratio(document, curves, x, theory, note=note)]
    figures += [against(document, curves, x, "information_bits")]
    if len(curves) > 4:
        yield Figures([replace(each, size_in=(7.15, 3.0)) for each in figures if each], columns=1)
    else:
        yield Figures(figures)


def _theory(points: Sequence[Point], x: str) -> Iterator[tuple[str, Reals, Reals]]:
    """Yield the BER of each constellation in white noise, over the swept range."""
    traced = [point for point in points if signal.has(point.traces, "theory.esn0_db", "theory.ber")]
    groups = grouped(traced, ["constellation"])
    for name, group in groups.items():
        shifts = column(group, x) - column(group, "esn0_db")
        if not np.isfinite(shifts).any() or np.nanmax(shifts) - np.nanmin(shifts) > 0.01:
            continue  # no one curve fits them all
        at = np.concatenate([point.traces["theory.esn0_db"] for point in group])
        at, first = np.unique(at + np.nanmean(shifts), return_index=True)
        ber = np.concatenate([point.traces["theory.ber"] for point in group])[first]
        yield f"Theory, {name}" if len(groups) > 1 else "Theory", at, ber


def _gallery(document: Document, quiet: Sequence[Point]) -> Figures:
    """Return a row of constellations for each of a few cases, from light to hard drive."""
    settings = [key for key in varied(document, quiet) if key not in _DRIVES]
    drawn = [
        point for point in quiet if receiver.constellation(point.traces) and not point.unlocked
    ]
    chosen: list[Point] = []
    groups = list(grouped(drawn, settings).values())
    for group in spread(groups, 3 if _swept(document, _DRIVES) else 9):
        levels = {_where(document, point): point for point in sorted(group, key=_drive)}
        chosen += spread(list(levels.values()), 3)
    figures = []
    for point in chosen if len(chosen) > 1 else ():
        keys = varied(document, chosen)
        title = shorten(", ".join(setting_text(key, point.row.get(key)) for key in keys), 70)
        evm = f"EVM {with_unit('evm_rms_pct', point.row.get('evm_rms_pct'))}"
        figures.append(receiver.constellation(point.traces, small=(title or point.label, evm)))
    key = "Crosses are the ideal points, and orange dots the centroids."
    return Figures(figures, 3, f"{receiver.CONSTELLATION_KEY} {key} {_noise_note(document, quiet)}")


def _detail(document: Document, quiet: Sequence[Point]) -> Iterator[Block]:
    """Yield the plots of the most driven point, and the stages of the first that did not lock."""
    points = list(document.points)
    traced = [point for point in quiet if point.traces] or [p for p in points if p.traces]
    if traced:
        point = max(traced, key=lambda point: (not point.unlocked, round(_drive(point), 1)))
        yield Heading(f"Point {points.index(point)} in detail")
        if len(points) > 1:
            which = "point" if point.unlocked else "point that locked"
            yield Text(f"The most driven {which}: {_where(document, point) or point.label}.")
        yield point_plots(document, point)
    for point in [point for point in points if point.unlocked and point.stages][:1]:
        yield Heading(f"Why point {points.index(point)} did not lock")
        yield Text(_where(document, point) or point.label)
        yield stage_table(point)


def _counts(points: Sequence[Point]) -> str:
    text = ""
    for key, phrase in [
        ("bits", "BER is over {} bits"),
        ("distinct_symbols", "{} distinct symbols were sent"),
    ]:
        counts = column(points, key)
        if (counts > 0).any():
            ends = dict.fromkeys(f"{end(counts[counts > 0]):,.0f}" for end in (np.min, np.max))
            text += phrase.format(" to ".join(ends)) + " at each point. "
    return text
