"""Several sequences under one verdict: the table to sign, then each step's own section."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ...dsp.quantities import Measured, quantity
from ..blocks import Block, Cell, Column, Facts, Heading, KeyFigures, Table
from ..document import Document
from ..formatting import MISSING, number, plus_minus, value_text
from . import blocks
from .front import decision_rule, limit_cells, notices, spoken, verdict_notice
from .sweeps import cards, footnotes, groups

# Listed whether or not they have a limit.
_USUAL = (
    *("small_signal_gain_db", "flatness_db", "op1db_dbm", "psat_dbm", "peak_pae_pct"),
    *("worst_am_pm_deg_per_db", "oip3_dbm", "peak_npr_db", "gain_drift_db"),
)
_CARDS = ("small_signal_gain_db", "op1db_dbm", "psat_dbm", "oip3_dbm")


def datasheet(document: Document) -> Iterator[Block]:
    yield verdict_notice(document)
    yield KeyFigures([card for step in document.parts for card in cards(step, _CARDS)][:8])
    yield from notices(document)
    yield Heading("Datasheet")
    yield datasheet_table(document)
    yield Heading("Conditions")
    yield Facts(document.conditions)
    yield from chapters((step.title, step) for step in document.parts)


def chapters(parts: Iterable[tuple[str, Document]]) -> Iterator[Block]:
    """Yield each part's section under one heading, and then the definitions of them all."""
    defined: dict[tuple[Cell, ...], None] = {}
    columns: list[Column] = []
    for title, part in parts:
        yield Heading(title)
        own = iter(blocks(part) if part.points else ())
        for block in own:
            if block == Heading("Definitions") and isinstance(table := next(own), Table):
                defined |= dict.fromkeys(map(tuple, table.rows))
                columns = list(table.columns)
            else:
                yield replace(block, level=2) if isinstance(block, Heading) else block
    yield Heading("Definitions")
    yield Table(columns, list(defined))


def datasheet_table(document: Document) -> Table:
    columns = [Column("Parameter", width="word"), Column("Condition", width="prose")]
    columns += [Column(label) for label in ("Min", "Max", "Measured", "Floor", "Margin")]
    columns += [Column("Verdict", width="word")]
    rows, remarks = [], dict[str, int]()
    for step in document.parts:
        for limit in step.limits:
            cells = limit_cells(limit, step)
            where = ", ".join(filter(None, [step.title, spoken(limit, step)]))
            cells |= {"Parameter": cells["Figure"], "Measured": cells["Worst"]}
            if remark := cells.get("Remark"):
                mark, verdict = remarks.setdefault(remark.text, len(remarks) + 1), cells["Verdict"]
                cells["Verdict"] = replace(verdict, text=f"{verdict.text} ({mark})")
            rows.append(cells | {"Condition": Cell(where)})
        rows += _unlimited(step)
    columns = [column for column in columns if any(row.get(column.label) for row in rows)]
    caption = (
        "Where a limit covers several points, the worst is shown. The margin is how far it lies "
        f"inside the limit. {decision_rule(document)}"
    )
    lines = [[row.get(column.label, Cell(MISSING)) for column in columns] for row in rows]
    return Table(columns, lines, f"{footnotes(remarks)} {caption}".strip())


def _unlimited(step: Document) -> Iterator[dict[str, Cell]]:
    limited = {limit["key"] for limit in step.limits}
    for key in _USUAL:
        values = [value for row in groups(step) if (value := number(row.get(key))) is not None]
        if values and key not in limited:
            ends = dict.fromkeys(value_text(key, end(values)) for end in (min, max))
            shown = [row for row in groups(step) if number(row.get(key)) is not None]
            widest = max(Measured.of(row, key).uncertainty or math.inf for row in shown)
            yield {
                "Parameter": Cell(quantity(key, nominal=step.nominal).axis),
                "Condition": Cell(step.title),
                "Measured": Cell(" to ".join(ends) + plus_minus(key, widest)),
                "Verdict": Cell("No limit"),
            }
