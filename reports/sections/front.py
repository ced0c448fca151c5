"""What every report opens with: verdict, key figures, warnings, conditions and limits."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from ...dsp.quantities import is_annotation, quantity
from ..blocks import Block, Cell, Column, Facts, Heading, KeyFigure, KeyFigures, Notice, Table, Tone
from ..document import Document
from ..formatting import MISSING, Row, is_missing, number, plus_minus, value_text, with_unit
from .parts import counted

TONES: dict[str, Tone] = {"pass": "good", "fail": "bad", "inconclusive": "warn", "aborted": "bad"}
_MOST_KEY_FIGURES = 8
_MOST_WARNINGS = 12


def front(
    document: Document, figures: Sequence[KeyFigure] = (), verdict: Notice | None = None
) -> Iterator[Block]:
    """Yield the opening. The document's summary comes before the section's own `figures`."""
    summary = {
        quantity(key).label: with_unit(key, value, nominal=document.nominal)
        for key, value in document.summary.items()
        if not is_missing(value) and not isinstance(value, dict | list)
        if not is_annotation(key)
    }
    room = max(_MOST_KEY_FIGURES - len(figures), 0)
    cards = [KeyFigure(*item) for item in summary.items() if len(item[1]) <= 20][:room]
    for card in cards:
        del summary[card.label]
    facts = Facts({**({"Summary": summary} if summary else {}), **document.conditions})
    if document.nested:
        # Over several runs, a lowest or highest figure would belong to none of them.
        yield from () if "run" in document.swept else (KeyFigures([*cards, *figures]), facts)
        return
    yield verdict or verdict_notice(document)
    yield KeyFigures([*cards, *figures])
    yield from notices(document)
    yield Heading("Limits")
    yield limits_table(document)
    yield Heading("Conditions")
    yield facts


def notices(document: Document, most_warnings: int = _MOST_WARNINGS) -> Iterator[Notice]:
    """Yield what a reader must know before trusting a figure."""
    if document.simulated:
        yield Notice("Simulated", "These figures come from a model, not from hardware.", "warn")
    if document.nominal:
        text = "Powers in dBm rest on stated gains and losses. They were not calibrated."
        yield Notice("Nominal levels", text, "warn")
    if document.unvouched:
        text = "No reading vouches for the input level, so a wrong loss there would pass for gain."
        yield Notice("Gain not vouched for", text, "plain")
    warnings = list(dict.fromkeys(document.warnings))
    for warning in warnings[:most_warnings]:
        yield Notice("Warning", warning, "warn")
    if more := len(warnings[most_warnings:]):
        yield Notice("Warning", f"The run's record holds {counted(more, 'more warning')}.", "warn")


def verdict_notice(document: Document) -> Notice:
    count = sum(not point.row.get("skipped") for point in document.points)
    limits = document.limits
    unit = document.conditions.get("Test", {}).get("Serial number")
    sentences = [f"{counted(count, 'point')} measured{f' on unit {unit}' if unit else ''}."]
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
    unjudged = document.verdict is None or (document.verdict == "pass" and not limits)
    lead = "Measured" if unjudged else str(document.verdict).capitalize()
    return Notice(lead, " ".join(sentences), TONES.get(lead.lower(), "plain"), large=True)


def limits_table(document: Document) -> Table:
    columns = [Column("Figure", width="word"), Column("Verdict", width="word")]
    columns += [Column("Where", width="prose")]
    columns += [Column(label) for label in ("Min", "Max", "Worst", "Floor", "Margin")]
    columns += [Column("Remark", width="prose")]
    found = [limit_cells(limit, document) for limit in document.limits]
    columns = [column for column in columns if any(column.label in cells for cells in found)]
    rows = [[cells.get(column.label, Cell("")) for column in columns] for cells in found]
    caption = "The margin is how far the worst point lies inside its limit."
    return Table(columns, rows, f"{caption} {decision_rule(document)}")


def decision_rule(document: Document) -> str:
    """Return how the verdicts were reached, in the terms of ILAC-G8."""
    stated = " ± is the expanded uncertainty, at k = 2 (about 95 %)." if document.budgets else ""
    if document.decision_rule != "guard-band":
        return (
            "Decision rule: simple acceptance. A figure within its limit passes, whatever the "
            f"uncertainty of the levels.{stated}"
        )
    text = (
        "Decision rule: guard band. A figure passes only if it lies inside its limit by its "
        f"expanded uncertainty or more.{stated}"
    )
    others = [quantity(each["key"]) for each in document.limits if not each.get("guard_band")]
    for interval, how in (True, "By their 95 % intervals"), (False, "By simple acceptance"):
        if labels := dict.fromkeys(each.label for each in others if each.interval == interval):
            text += f" {how}, with no guard band: {'; '.join(labels)}."
    return text


def spoken(limit: Row, document: Document) -> str:
    """Return where a limit holds and, among several carriers, at which it came nearest."""
    where, at_hz = _where(str(limit.get("where") or "")), limit.get("frequency_hz")
    several = len({point.row.get("frequency_hz") for point in document.points}) > 1
    at = f"worst at {with_unit('frequency_hz', at_hz, exact=True)}" if at_hz and several else ""
    return ", ".join(filter(None, [where, at * (limit.get("rows", 0) > 1)]))


def _where(text: str) -> str:
    """Put a plan's keys into a customer's words.

    >>> _where("case = hot, ibo_db = 12 or 9")
    'case hot, IBO 12 or 9 dB'
    """

    def in_words(match: re.Match[str]) -> str:
        found = quantity(match[1])
        if found.unit in ("Hz", "Bd"):  # typed as 2.4e9, or with a unit of its own
            return f"{found.phrase} " + re.sub(
                r"[\d.e+-]{3,}(?= or |$)", lambda n: _hertz(match[1], n[0]), match[2]
            )
        return f"{found.phrase} {match[2]} {found.unit}".rstrip()

    return re.sub(r"(\w+) = (.+?)(?=, \w+ = |$)", in_words, text)


def _hertz(key: str, text: str) -> str:
    try:
        return with_unit(key, float(text), exact=True)
    except ValueError:
        return text


def limit_cells(limit: Row, document: Document) -> dict[str, Cell]:
    """Return a limit's outcome by column. A floor or a remark that it lacks is left out."""
    key, verdict = str(limit["key"]), str(limit.get("verdict") or MISSING)
    worst = value_text(key, limit.get("measured"))
    if quantity(key).is_error_ratio and limit.get("measured") == 0:
        worst = "no errors"
    worst += plus_minus(key, limit.get("uncertainty"))
    margin = MISSING
    if (found := number(limit.get("margin"))) is not None:
        margin = value_text(key, abs(found))
        if found and not margin.strip("0."):  # a near miss must not read as no miss
            margin = f"{abs(found):.1g}"
        margin = ("-" if found < 0 else "+") + margin
    tone = TONES.get(verdict, "plain")
    cells = {
        "Figure": Cell(quantity(key, nominal=document.nominal).axis),
        "Verdict": Cell(verdict.capitalize(), tone),
        "Where": Cell(spoken(limit, document) or "every point"),
        "Min": Cell(value_text(key, limit.get("min"), exact=True)),
        "Max": Cell(value_text(key, limit.get("max"), exact=True)),
        "Worst": Cell(worst),
        "Margin": Cell(margin),
    }
    if number(limit.get("floor")) is not None:
        cells["Floor"] = Cell(value_text(key, limit["floor"]))
    return cells | ({"Remark": Cell(str(limit["reason"]))} if limit.get("reason") else {})
