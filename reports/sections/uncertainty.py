"""The uncertainty budgets of a run's main figures."""

import math
from collections.abc import Iterable, Iterator, Sequence

from ...dsp.quantities import quantity, uncertainty_key
from ..blocks import Block, Cell, Column, Heading, Notice, Table, Text, Tone
from ..document import Document
from ..formatting import MISSING, Row, value_text, with_unit

_MOST_FIGURES = 6  # side by side
_SYMBOLS = {1: "1", 2: "√2", 3: "√3", 4: "2"}  # by the square of a divisor
_TOTALS = {"standard": ("Combined standard uncertainty", 4), "expanded": ("Expanded, k = 2", 3)}
_CAPTION = (
    "Each figure's column holds what a term adds to its standard uncertainty. The terms are "
    "independent, and add in squares. In brackets is how many times a term enters, if more than "
    "once. A term that cancels, or does not bear on a figure, has no entry."
)


def uncertainty(document: Document) -> Iterator[Block]:
    """Yield the budgets, or else why instruments that were used have none."""
    budgets = document.budgets
    yield Heading("Uncertainty")
    if not budgets:
        if document.instruments and document.verdict != "aborted":
            yield Text("No uncertainty is given for the levels, since the rig file states none.")
        return
    yield Text("By the GUM. Each figure is taken where its uncertainty is largest.")
    yield from missing_terms(document)
    tables = -(-len(budgets) // _MOST_FIGURES)
    each = -(-len(budgets) // tables)
    for start in range(0, len(budgets), each):
        yield _table(
            budgets[start : start + each], _CAPTION if start + each >= len(budgets) else ""
        )


def missing_terms(document: Document) -> Iterator[Notice]:
    """Yield which figures have no total, and what the rig must state to give them one."""
    lacking = [each for each in document.budgets if each["missing"]]
    if lacking:
        names = ", ".join(quantity(each["figure"]).label for each in lacking)
        keys = ", ".join(dict.fromkeys(key for each in lacking for key in each["missing"]))
        yield Notice("No total uncertainty", f"For {names}. The rig lacks {keys}.", "warn")


def _place(budget: Row) -> str:
    if budget["row"] is not None:
        return f"row {budget['row']}"
    return value_text("frequency_hz", budget["frequency_hz"], exact=True)


def _table(budgets: Sequence[Row], caption: str) -> Table:
    figures = [quantity(each["figure"]) for each in budgets]
    columns = [Column("Term", width="prose"), Column("Size"), Column("Divisor")]
    columns += [Column(each.label, quantity(uncertainty_key(each.key)).unit) for each in figures]

    def line(name: str, cells: Iterable[Cell], tone: Tone = "plain") -> list[Cell]:
        return [Cell(name, tone), Cell(""), Cell(""), *cells]

    rows = [
        line("Measured", (Cell(with_unit(each["figure"], each["value"])) for each in budgets)),
        line("At", (Cell(_place(each)) for each in budgets)),
    ]
    for name in dict.fromkeys(term["name"] for each in budgets for term in each["terms"]):
        own = [[term for term in each["terms"] if term["name"] == name] for each in budgets]
        described = _described([term for terms in own for term in terms])
        rows.append([Cell(name), *map(Cell, described), *map(_contribution, own)])
    for key, (name, digits) in _TOTALS.items():
        totals = (
            Cell(MISSING, "warn")
            if each[key] is None
            else Cell(f"{each[key]:.{digits}f}", "strong")
            for each in budgets
        )
        rows.append(line(name, totals, "strong"))
    return Table(columns, rows, caption)


def _described(terms: Sequence[Row]) -> tuple[str, str]:
    """Return a term's size, which may differ between readings, and its distribution's divisor."""
    first = terms[0]
    if first["size"] is None:
        return "", ""
    form = ".3f" if first["unit"] == "dB" else ".2g"
    sizes = [format(size, form) for size in sorted(term["size"] for term in terms)]
    start = "" if sizes[0] == sizes[-1] else "up to "
    sign = "" if first["distribution"].startswith("normal") else "±"
    return f"{start}{sign}{sizes[-1]} {first['unit']}", _SYMBOLS[round(first["divisor"] ** 2)]


def _contribution(terms: Sequence[Row]) -> Cell:
    if not terms:
        return Cell("")
    if terms[0]["contribution"] is None:
        return Cell("missing", "warn")
    count = sum(term["count"] for term in terms)
    text = f"{math.hypot(*(term['contribution'] for term in terms)):.4f}"
    return Cell(f"({count}) {text}" if count > 1 else text)
