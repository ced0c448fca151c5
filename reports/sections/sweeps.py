"""What the sections share whose rows form several sweeps, each with figures of its own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...dsp.arrays import Reals
from ...dsp.quantities import TARGET, Measured, quantity, si_prefix, uncertainty_key
from ..blocks import Cell, Column, Figure, KeyFigure, Table
from ..document import Document, Point
from ..formatting import (
    MISSING,
    Row,
    column_unit,
    is_missing,
    number,
    plus_minus,
    settings_text,
    shorten,
    value_text,
    with_unit,
)
from ..plots.lines import Line, lines
from ..plots.rows import axis, bounds, column, grouped, varied

LEVELS = ("ibo_db", "obo_db", "input_dbm", "output_dbm")
DRIVES = (*LEVELS, *(TARGET + key for key in LEVELS))


@dataclass(frozen=True, eq=False)
class SweepCurve:
    """The points along one curve, their summary, and how the curve is told from the others."""

    label: str
    points: list[Point]
    figures: Row
    family: int
    kind: int

    def line(self, x: Any, y: Any, **marks: tuple[Any, Any]) -> Line:
        return Line(self.label, x, y, self.family, self.kind, marks)


def split(document: Document, along: Sequence[str]) -> list[SweepCurve]:
    """Return a sweep for each combination of the settings that are not `along`."""
    points = [point for point in document.points if not point.row.get("skipped")]
    keys = [key for key in varied(document, points) if key not in along]
    # With two settings, one takes the colours and the other the dashes.
    counts = {key: list(grouped(points, [key])) for key in keys}
    keys_by_count = sorted(keys, key=lambda key: -len(counts[key]))
    paired = len(keys) == 2 and all(
        len(counts[key]) <= most for key, most in zip(keys_by_count, (8, 4), strict=False)
    )
    found = []
    for index, (label, own) in enumerate(grouped(points, keys).items()):
        row, style = own[0].row, [index, index // 8]
        if paired:
            style = [counts[key].index(settings_text(row, [key])) for key in keys_by_count]
        figures = next((group for group in groups(document) if _belongs(row, group, keys)), {})
        found.append(SweepCurve(label, own, figures, *style))
    return found


def level_axis(document: Document) -> str:
    """Return OBO, or the output where the rig has no reference for back-off."""
    return "obo_db" if np.isfinite(column(document.points, "obo_db")).any() else "output_dbm"


def groups(document: Document) -> Sequence[Row]:
    """Return the summary's row for each sweep."""
    found: Sequence[Row] = document.summary.get("groups", ())
    return found


def _belongs(row: Row, group: Row, keys: Iterable[str]) -> bool:
    plain = (key.removeprefix(TARGET) for key in keys)
    return all(group.get(key) == row.get(TARGET + key, row.get(key)) for key in plain)


def curves(
    document: Document,
    sweeps: Sequence[SweepCurve],
    x: str,
    ys: str | Mapping[str, str],
    *,
    title: str = "",
    caption: str = "",
    least_span: float = 0.0,
) -> Figure | None:
    """Plot one figure, or several under their own names, against `x`. The first names the axis."""
    named = {ys: ""} if isinstance(ys, str) else ys
    scale, x_label = axis(document, {sweep.label: sweep.points for sweep in sweeps}, x)
    drawn = []
    for sweep in sweeps:
        order = np.argsort(column(sweep.points, x))
        for kind, (y, name) in enumerate(named.items()):
            xs, values = column(sweep.points, x)[order] / scale, column(sweep.points, y)[order]
            style = (kind, kind) if len(sweeps) == 1 else (sweep.family, kind or sweep.kind)
            drawn.append(Line(", ".join(filter(None, [sweep.label, name])), xs, values, *style))
    y = next(iter(named)).replace("_lower", "")
    found = quantity(y, nominal=document.nominal)
    return lines(
        title or f"{found.label} against {quantity(x).phrase}",
        caption or found.meaning,
        drawn,
        (x_label, found.axis),
        limits=bounds(document, y),
        least_span=least_span,
    )


def summary_curves(document: Document, x: str, ys: Mapping[str, str]) -> Figure | None:
    """Plot figures of the summary against a setting, if that was swept."""
    rows = groups(document)
    if len({row.get(x) for row in rows}) < 2:
        return None
    swept = [key for key in document.swept if key in rows[0]]
    points = [replace(document.points[0], row=dict(row)) for row in rows]
    summarised = replace(document, points=points, swept=swept)
    names = " and ".join(ys.values())
    title = f"{names} against {quantity(x).phrase}" if names else ""
    caption = "From the sweep at each." if names else ""
    sweeps = split(summarised, [x])
    return curves(summarised, sweeps, x, ys, title=title, caption=caption, least_span=1)


def trace_curves(
    document: Document,
    title: str,
    caption: str,
    x: tuple[str, str, str],
    y: tuple[str, str],
    *,
    least_span: float = 0.0,
    depth: float = np.inf,
) -> Figure | None:
    """Plot each point's trace, down to `depth` under its top.

    `x` is a trace's name, label and unit, and `y` a trace's name and axis.
    """
    drawn = [(sweep, p.traces) for sweep in split(document, ()) for p in sweep.points[:1]]
    drawn = [(sweep, traces) for sweep, traces in drawn if y[0] in traces]
    scale, letter = si_prefix(max((np.abs(traces[x[0]]).max() for _, traces in drawn), default=0))
    shown = [sweep.line(traces[x[0]] / scale, _top(traces[y[0]], depth)) for sweep, traces in drawn]
    return lines(title, caption, shown, (f"{x[1]} ({letter}{x[2]})", y[1]), least_span=least_span)


def _top(values: Reals, depth: float) -> Reals:
    """Return a trace down to `depth` under its top, and a gap wherever it stays lower."""
    lowest = values.max() - depth
    near = np.convolve(values > lowest, np.ones(3), "same") > 0
    return np.where(near, np.maximum(values, lowest), np.nan)


def worst_cards(document: Document, keys: Iterable[str], *, best: bool = False) -> list[KeyFigure]:
    """Return a card for each figure of the rows: its worst value, or for `best` its highest."""
    found, settings = [], varied(document, document.points)
    for key in keys:
        declared = quantity(key)
        rows = [p.row for p in document.points if number(p.row.get(key)) is not None]
        if not rows:
            continue
        lowest = declared.better == "higher" and not best
        sizes = [abs(row[key]) if declared.better == "nearer zero" else row[key] for row in rows]
        row = rows[int(np.argmin(sizes) if lowest else np.argmax(sizes))]
        measured, notes = Measured.of(row, key), []
        if rows[1:]:
            notes.append(f"{'Lowest' if lowest else 'Highest'}, at {settings_text(row, settings)}.")
        if declared.bounded and measured.floor is not None and row[key] < measured.floor + 3:
            notes.append("At the floor: an upper bound.")
        if measured.doubt:
            notes.append(f"In doubt: {measured.doubt}.")
        label = declared.label + ", nominal" * (document.nominal and declared.absolute)
        found.append(KeyFigure(label, with_unit(key, row[key]), " ".join(notes)))
    return found


def cards(document: Document, keys: Iterable[str]) -> list[KeyFigure]:
    """Return a card for each summary figure: its value, or its range over the sweeps."""
    found = []
    for key in keys:
        values = [value for row in groups(document) if (value := number(row.get(key))) is not None]
        reasons = [doubt for row in groups(document) if (doubt := Measured.of(row, key).doubt)]
        label = quantity(key).label + ", nominal" * (document.nominal and key.endswith("_dbm"))
        note = f"{reasons[0][:1].upper()}{reasons[0][1:]}." if reasons else ""
        if 0 < len(reasons) < len(groups(document)):
            note = f"In {len(reasons)} of {len(groups(document))} sweeps, {reasons[0]}."
        lowest = [row for row in groups(document) if values and row.get(key) == min(values)]
        if lowest and (text := plus_minus(key, Measured.of(lowest[0], key).uncertainty)):
            note = f"{text} {quantity(uncertainty_key(key)).unit}, at k = 2. {note}".strip()
        if values[1:]:
            note = f"Lowest of {len(values)}. Highest: {with_unit(key, max(values))}. {note}"
        if values or reasons:
            found.append(KeyFigure(label, with_unit(key, min(values, default=None)), note.strip()))
    return found


def summary_table(document: Document, keys: Sequence[str]) -> Iterator[Table]:
    """Yield the summary figures of each sweep, and why any is missing or unsure."""
    rows = groups(document)
    keys = [key for key in keys if any(not is_missing(row.get(key)) for row in rows)]
    named = dict.fromkeys(key.removeprefix(TARGET) for key in document.swept)
    settings = [key for key in named if any(row.get(key) is not None for row in rows)]
    columns = [
        Column(shorten(quantity(key).label, 40), column_unit(key, nominal=document.nominal))
        for key in [*settings, *keys]
    ]
    columns[:1] = [Column("Run", width="word")] if settings[:1] == ["run"] else columns[:1]
    notes: dict[str, int] = {}

    def cell(row: Row, key: str) -> Cell:
        text = shorten(value_text(key, row.get(key), exact=key in settings), 40)
        text += plus_minus(key, Measured.of(row, key).uncertainty)
        if not (reason := Measured.of(row, key).doubt):
            return Cell(text)
        mark = notes.setdefault(reason, len(notes) + 1)
        return Cell(f"{text} ({mark})", "plain" if text == MISSING else "warn")

    table = [[cell(row, key) for key in [*settings, *keys]] for row in rows]
    if keys:
        yield Table(columns, table, footnotes(notes))


def footnotes(marks: Mapping[str, int]) -> str:
    """Return remarks as sentences, each after its number."""
    return " ".join(f"({mark}) {text[:1].upper()}{text[1:]}." for text, mark in marks.items())
