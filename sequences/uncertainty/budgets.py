"""The budgets of a row's figures and of a sweep's, on a rig that states its accuracy."""

from collections.abc import Callable, Mapping
from typing import Any

from ...dsp.quantities import quantity
from ...instruments.rig.rig import Rig
from ..core.point import Row, sound
from .levels import LevelErrors
from .rows import OF_A_ROW, RowErrors
from .sweeps import OF_A_SWEEP, SweepErrors
from .terms import Error

_NOMINAL = "a calibration, since the levels are nominal"


def row_budgets(rig: Rig, row: Row) -> dict[str, Row | None]:
    """Return the budget of each figure that follows from levels. One in doubt has none."""
    levels = _levels(rig)
    return _budgets(levels, row, OF_A_ROW, RowErrors(rig, levels, row), [row])


def sweep_budgets(rig: Rig, figures: Row, rows: list[Row]) -> dict[str, Row | None]:
    """Return the same for the summary of these rows."""
    levels = _levels(rig)
    rows = [row for row in rows if sound(row, "gain_db") and sound(row, "input_dbm")]
    if not rows:
        return {}
    errors = [RowErrors(rig, levels, row) for row in sorted(rows, key=lambda r: r["input_dbm"])]
    return _budgets(levels, figures, OF_A_SWEEP, SweepErrors(figures, errors), rows)


def _levels(rig: Rig) -> LevelErrors:
    assert rig.chain.accuracy is not None
    return LevelErrors(rig.chain, rig.chain.accuracy)


def _budgets(
    levels: LevelErrors,
    figures: Row,
    formulas: Mapping[str, Callable[[Any, str], Error]],
    errors: RowErrors | SweepErrors,
    rows: list[Row],
) -> dict[str, Row | None]:
    nominal = any(row.get("calibrated") is False for row in rows)
    found: dict[str, Row | None] = {}
    for key, value in figures.items():
        declared = quantity(key)
        if declared.budget not in formulas:
            continue
        if not isinstance(value, int | float) or not sound(figures, key):
            found[key] = None
        elif nominal and declared.absolute:
            found[key] = levels.budget(levels.missing(_NOMINAL))
        else:
            try:
                error = formulas[declared.budget or ""](errors, key)
            except (KeyError, TypeError):  # a lab's own sequence may give a figure without them
                error = levels.missing("the readings that this figure was found from")
            found[key] = levels.budget(error)
    return found
