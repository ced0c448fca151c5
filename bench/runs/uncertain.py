"""Giving a run's figures their uncertainties, and keeping the budgets that its report prints."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ...dsp.quantities import TARGET, uncertainty_key
from ...instruments.rig.rig import Rig
from ...sequences.core.grid import CONDITION_KEYS
from ...sequences.core.point import SILENT, Point, Row, sound
from .limits import Limit

# Their budgets are printed whether or not they have a limit.
_USUAL = ("output_dbm", "gain_db", "small_signal_gain_db", "op1db_dbm", "psat_dbm", "oip3_dbm")
_SETTINGS = ("frequency_hz", "spacing_hz", *CONDITION_KEYS)


def with_uncertainties(rig: Rig, row: Row) -> Row:
    """Return a row with each `_u` after its figure. A rig that states nothing adds none."""
    if rig.chain.accuracy is None:
        return row
    from ...sequences.uncertainty.budgets import row_budgets  # GTC loads slowly

    return _beside(row, row_budgets(rig, row))


def _beside(figures: Row, budgets: Mapping[str, Row | None]) -> Row:
    found: Row = {}
    for key, value in figures.items():
        found.setdefault(key, value)
        if key in budgets:
            found[uncertainty_key(key)] = (budgets[key] or {}).get("expanded")
    return found


def add_budgets(rig: Rig, record: Row, rows: Sequence[Row], limits: Sequence[Limit]) -> None:
    """Give the summary its uncertainties, and keep the widest budget of each main figure.

    That of a figure with a limit is taken among the rows that the limit covers.
    """
    if rig.chain.accuracy is None:
        return
    found = [*_row_budgets(rig, rows, limits), *_summary_budgets(rig, record, rows)]
    wanted = dict.fromkeys([*_USUAL, *(limit.key for limit in limits)])
    of_each = ([budget for budget in found if budget["figure"] == key] for key in wanted)
    record["budgets"] = [max(budgets, key=_width) for budgets in of_each if budgets]


def _placed(key: str, budget: Row, figures: Row, step: str | None, row: int | None = None) -> Row:
    at = {"step": step, "row": row, "frequency_hz": figures.get("frequency_hz")}
    return {"figure": key, "value": figures[key], **at, **budget}


def _row_budgets(rig: Rig, rows: Sequence[Row], limits: Sequence[Limit]) -> Iterator[Row]:
    from ...sequences.uncertainty.budgets import row_budgets

    for key in dict.fromkeys([*_USUAL, *(limit.key for limit in limits)]):
        own, name = [limit for limit in limits if limit.key == key], uncertainty_key(key)
        places = [n for n, row in enumerate(rows) if name in row and sound(row, key)]
        places = [n for n in places if any(limit.covers(rows[n]) for limit in own)] or places
        if places:
            index = max(places, key=lambda n: _width({"expanded": rows[n][name]}))
            if budget := row_budgets(rig, rows[index]).get(key):
                yield _placed(key, budget, rows[index], rows[index].get("step"), index)


def _summary_budgets(rig: Rig, record: Row, rows: Sequence[Row]) -> Iterator[Row]:
    """Yield the budgets of each sweep's figures, and put their `_u` into the summary."""
    from ...sequences.uncertainty.budgets import sweep_budgets

    swept = record["swept"]
    for step, part in record["summary"].get("steps", {None: record["summary"]}).items():
        for group in part.get("groups", [part]):
            own = [row for row in rows if row.get("step") == step and _is_of(row, group, swept)]
            measured = {key: value for key, value in group.items() if key not in swept}
            budgets = sweep_budgets(rig, measured, own)
            figures = _beside(group, budgets)
            group.clear()
            group.update(figures)
            yield from (_placed(key, each, group, step) for key, each in budgets.items() if each)


def _width(budget: Row) -> float:
    """One with no total counts as the widest, so that the report says what it lacks."""
    return math.inf if budget["expanded"] is None else float(budget["expanded"])


def _is_of(row: Row, group: Row, swept: Iterable[str]) -> bool:
    """Say whether a row has a sweep's settings. A level counts as it was planned."""
    keys = [key for key in (*swept, *_SETTINGS) if key in group]
    return all(row.get(TARGET + key, row.get(key)) == group[key] for key in keys)


def expected_budgets(rig: Rig, points: Sequence[Point]) -> dict[str, Row]:
    """Return the budgets of output and gain at a plan's first point, short of the run's scatter."""
    point = next((each for each in points if each.input_dbm != SILENT), None)
    if rig.chain.accuracy is None or point is None:
        return {}
    from ...sequences.uncertainty.budgets import row_budgets

    row = {"frequency_hz": point.frequency_hz, "calibrated": rig.calibrated(point.frequency_hz)}
    budgets = row_budgets(rig, row | {"input_dbm": point.input_dbm, "output_dbm": 0, "gain_db": 0})
    return {key: budget for key in ("output_dbm", "gain_db") if (budget := budgets[key])}


def guard_band_warnings(limits: Iterable[Limit], points: Sequence[Point], rig: Rig) -> list[str]:
    """Say before a run what will keep its limits from passing a guard band."""
    if not any(limit.has_guard_band for limit in limits):
        return []
    start = (
        "The plan has a guard band, so a limit on a level is inconclusive without an uncertainty."
    )
    if rig.chain.accuracy is None:
        return [f"{start} This rig states none: see docs/uncertainty.md."]
    missing = [key for each in expected_budgets(rig, points).values() for key in each["missing"]]
    return [f"{start} The rig lacks {', '.join(dict.fromkeys(missing))}."] if missing else []
