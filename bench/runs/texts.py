"""Figures and limits as short text, for a terminal or a failed test."""

from collections.abc import Mapping
from typing import Any

from ...dsp.quantities import TARGET, Measured, quantity, with_prefix


def figure_text(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if key.endswith("_hz"):
        return with_prefix(round(value, 3), digits=9).removesuffix("Hz").replace(" ", "")
    if key.endswith("_bps"):
        return with_prefix(value, "", digits=5).replace(" ", "")
    fixed = key.endswith(("_db", "_dbhz", "_dbm", "_dbc", "_pct", "_deg"))
    return f"{value:z.2f}" if fixed else f"{value:.3g}"


def cell_text(row: Mapping[str, Any], key: str, *, swept: bool) -> str:
    """Write one figure of a row. A swept level that was reached is written as it was planned."""
    value = row.get(TARGET + key, row.get(key)) if swept else row.get(key)
    if swept and isinstance(value, float) and row.get("levelled") is not False:
        return figure_text(key, value) if key.endswith("_hz") else f"{value:.10g}"
    if value is None and row.get("locked") is False and not swept:
        return "no lock"
    if not quantity(key).is_error_ratio or not isinstance(value, float):
        return figure_text(key, row.get(key))
    bound = Measured.of(row, key).high
    return f"<{bound:.1e}" if value == 0 and bound else f"{value:.1e}"  # no errors is only a bound


def limit_text(limit: Mapping[str, Any]) -> str:
    """Write a limit's outcome, with its worst figure."""
    bounds = " and ".join(f"{e} {limit[e]:g}" for e in ("min", "max") if limit[e] is not None)
    found = [limit["reason"]] if limit["reason"] else []
    if limit["measured"] is not None:
        measured = figure_text(limit["key"], limit["measured"])
        if limit.get("uncertainty") is not None:
            measured += f" ± {figure_text(limit['key'], limit['uncertainty'])}"
        found.insert(0, f"worst {measured}" if limit["rows"] > 1 else measured)
    name = ": ".join(filter(None, [limit.get("step"), limit["key"]]))
    where = f"\n{'':14}where {limit['where']}" if limit["where"] else ""
    return f"{limit['verdict']:<13} {name}, {bounds}: {'; '.join(found)}{where}"


def uncertain_text(row: Mapping[str, Any], key: str) -> str:
    """Write a figure, with its expanded uncertainty if it has one."""
    text, uncertainty = figure_text(key, row.get(key)), Measured.of(row, key).uncertainty
    return text if uncertainty is None else f"{text} ± {figure_text(key, uncertainty)}"
