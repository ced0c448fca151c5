"""A lot: its yield, its failures, and each parameter's spread. Each point is a parameter."""

from collections.abc import Iterator

from ...dsp.quantities import quantity
from ..blocks import Block, Cell, Column, Facts, Figures, Heading, KeyFigure, KeyFigures, Table
from ..document import Document
from ..formatting import MISSING, Row, shorten, value_text
from ..plots import lot as plots
from .front import TONES, notices, spoken

_GOAL = 1.33  # the usual least Cpk
_MOST_PLOTTED, _MOST_LISTED = 60, 100
_INDICES = {"cp": "Cp", "cpk": "Cpk", "pp": "Pp", "ppk": "Ppk"}
_CAPTION = (
    "Cp and Cpk take the short-term deviation, from the steps between successive units. Pp and Ppk "
    f"take the overall one, σ. One limit gives no Cp or Pp. An index under {_GOAL} is marked. A "
    "figure that was in doubt is not counted."
)


def lot(document: Document) -> Iterator[Block]:
    found = document.summary
    units, missed = f"{found['units']:,}", f"{found['failed']:,} failed"
    yield KeyFigures(
        [
            KeyFigure("Units", units, f"{found['retested']:,} tested more than once"),
            KeyFigure("First-pass yield", f"{found['first_pass_yield_pct']:.1f} %"),
            KeyFigure("Final yield", f"{found['yield_pct']:.1f} %", f"{found['passed']:,} passed"),
            KeyFigure("Not passed", f"{found['units'] - found['passed']:,}", missed),
        ]
    )
    yield from notices(document)
    yield Facts({"Lot": document.conditions["Lot"]})
    yield Heading("Failures")
    yield Figures([plots.pareto(found["failures"])], columns=1)
    yield Heading("Capability")
    yield _capability(document)
    yield Heading("Parameters")
    yield _plots(document)
    yield Heading("Units that have not passed")
    yield _listed(
        ["Unit", "Verdict", "Missed"],
        [
            [
                Cell(shorten(each["unit"], 60)),
                Cell(each["verdict"].capitalize(), TONES[each["verdict"]]),
                Cell("; ".join(each["causes"])),
            ]
            for each in found["not_passed"]
        ],
    )
    yield Heading("Runs that are left out")
    rows = [[Cell(each["folder"][-60:]), Cell(each["reason"])] for each in found["left_out"]]
    yield _listed(["Folder", "Why"], rows)


def _where(row: Row, document: Document) -> str:
    return ", ".join(filter(None, [row["step"], spoken({"where": row["condition"]}, document)]))


def _capability(document: Document) -> Table:
    columns = [Column("Parameter", width="word"), Column("Condition", width="prose")]
    columns += [Column(label) for label in ("Min", "Max", "Units", "Mean", "σ", *_INDICES.values())]
    rows = []
    for row in (point.row for point in document.points):
        figure = row["figure"]
        texts = [quantity(figure, nominal=document.nominal).axis, _where(row, document)]
        texts += [value_text(figure, row[side], exact=True) for side in ("min", "max")]
        texts += [f"{row['count']:,}", value_text(figure, row["mean"])]
        texts += [MISSING if row["sigma"] is None else f"{row['sigma']:.3g}"]
        rows.append([*map(Cell, texts), *(_index(row[key]) for key in _INDICES)])
    return Table(columns, rows, _CAPTION)


def _index(value: float | None) -> Cell:
    if value is None:
        return Cell(MISSING)
    return Cell(
        f"{value:.2f}" if abs(value) < 1000 else f"{value:.1e}",
        "warn" if value < _GOAL else "plain",
    )


def _plots(document: Document) -> Figures:
    measured = [point for point in document.points if point.row["count"]]
    least = sorted(measured, key=lambda p: (p.row["ppk"] is None, p.row["ppk"]))[:_MOST_PLOTTED]
    figures = []
    for point in (point for point in measured if point in least):
        row, values = point.row, point.traces["lot.values"]
        title = ", ".join(filter(None, [quantity(row["figure"]).label, _where(row, document)]))
        figures += [plots.histogram(shorten(title, 70), row, values), plots.run_chart(row, values)]
    left = f"These {len(least)} of {len(measured)} have the lowest Ppk; lot.xlsx has them all."
    return Figures(figures, caption=left if len(least) < len(measured) else "")


def _listed(labels: list[str], rows: list[list[Cell]]) -> Table:
    columns = [Column(label, width="word") for label in labels[:-1]]
    more = f"The first {_MOST_LISTED} of {len(rows):,}; lot.xlsx has them all."
    caption = more if rows[_MOST_LISTED:] else ""
    return Table([*columns, Column(labels[-1], width="prose")], rows[:_MOST_LISTED], caption)
