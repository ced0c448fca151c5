"""What every report opens with: verdict, key figures, warnings, conditions and limits."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from ..blocks import Block, Cell, Column, Facts, Heading, KeyFigure, KeyFigures, Notice, Table, Tone
from ..document import Document
from ..quantities import MISSING, Row, is_missing, number, quantity, value_text, with_unit
from .parts import counted

_TONES: dict[str, Tone] = {"pass": "good", "fail": "bad", "inconclusive": "warn", "aborted": "bad"}
_MOST_KEY_FIGURES = 8
_MOST_WARNINGS = 12


def front(
    document: Document, figures: Sequence[KeyFigure] = (), verdict: Notice | None = None
) -> Iterator[Block]:
    """Yield the opening. The document's summary comes before the section's own `figures`."""
    yield verdict or _verdict(document)
    summary = {
        quantity(key).label: with_unit(key, value, nominal=document.nominal)
        for key, value in document.summary.items()
        if not is_missing(value)
    }
    room = _MOST_KEY_FIGURES - len(figures)
    cards = [KeyFigure(*item) for item in summary.items() if len(item[1]) <= 20][:room]
    yield KeyFigures([*cards, *figures])
    if document.simulated:
        yield Notice("Simulated", "These figures come from a model, not from hardware.", "warn")
    if document.nominal:
        text = "Powers in dBm rest on stated gains and losses. They were not calibrated."
        yield Notice("Nominal levels", text, "warn")
    warnings = list(dict.fromkeys(document.warnings))
    for warning in warnings[:_MOST_WARNINGS]:
        yield Notice("Warning", warning, "warn")
    if more := len(warnings[_MOST_WARNINGS:]):
        yield Notice("Warning", f"The run's record holds {counted(more, 'more warning')}.", "warn")
    for card in cards:
        del summary[card.label]
    yield Heading("Conditions")
    yield Facts({**({"Summary": summary} if summary else {}), **document.conditions})
    yield Heading("Limits")
    yield _limits(document)


def _verdict(document: Document) -> Notice:
    count, limits = len(document.points), document.limits
    sentences = [f"{counted(count, 'point')} measured."]
    if document.verdict == "aborted":
        sentences = [f"The run stopped early, after {counted(count, 'point')}."]
    if unlocked := sum(point.unlocked for point in document.points):
        sentences.append(f"{unlocked:,} did not lock.")
    rows = [point.row for point in document.points if point.row.get("locked")]
    if trained := sum(not row.get("blind", True) for row in rows):
        sentences.append(f"{trained:,} locked only with the known data.")
    verdicts = Counter(limit.get("verdict") for limit in limits)
    sentences.append(
        f"{verdicts['pass']} of {counted(len(limits), 'limit')} met."
        if limits
        else "No limits were set."
    )
    for verdict, word in [("fail", "Missed"), ("inconclusive", "Inconclusive")]:
        names = [quantity(each["key"]).label for each in limits if each.get("verdict") == verdict]
        if names:
            sentences.append(f"{word}: {'; '.join(dict.fromkeys(names))}.")
    lead = (document.verdict or "measured").capitalize()
    return Notice(lead, " ".join(sentences), _TONES.get(lead.lower(), "plain"), large=True)


def _limits(document: Document) -> Table:
    columns = [Column("Figure", width="word"), Column("Verdict", width="word")]
    columns += [Column("Where", width="prose")]
    columns += [Column(label) for label in ("Min", "Max", "Worst", "Margin")]
    columns += [Column("Remark", width="prose")]
    rows = [_limit(limit, document.nominal) for limit in document.limits]
    if not any(row[-1].text for row in rows):
        columns, rows = columns[:-1], [row[:-1] for row in rows]
    caption = "The margin is how far the worst point lies inside its limit."
    return Table(columns, rows, caption)


def _where(text: str) -> str:
    """Put a plan's keys into a customer's words.

    >>> _where("case = hot, ibo_db = 12 or 9")
    'case hot, IBO 12 or 9 dB'
    """

    def spoken(match: re.Match[str]) -> str:
        found = quantity(match[1])
        return f"{found.phrase} {match[2]} {found.unit}".rstrip()

    return re.sub(r"(\w+) = (.+?)(?=, \w+ = |$)", spoken, text)


def _limit(limit: Row, nominal: bool) -> list[Cell]:
    key, verdict = str(limit["key"]), str(limit.get("verdict") or MISSING)
    worst = value_text(key, limit.get("measured"))
    if key in ("ber", "ser") and limit.get("measured") == 0:
        worst = "no errors"
    margin = MISSING
    if (found := number(limit.get("margin"))) is not None:
        margin = value_text(key, abs(found))
        if found and not margin.strip("0."):  # a near miss must not read as no miss
            margin = f"{abs(found):.1g}"
        margin = ("-" if found < 0 else "+") + margin
    tone = _TONES.get(verdict, "plain")
    return [
        Cell(quantity(key, nominal=nominal).axis),
        Cell(verdict.capitalize(), tone),
        Cell(_where(str(limit.get("where") or "every point"))),
        *(Cell(value_text(key, limit.get(side), exact=True)) for side in ("min", "max")),
        Cell(worst),
        Cell(margin),
        Cell(str(limit.get("reason") or "")),
    ]
