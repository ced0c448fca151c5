"""The large figures, each with its verdict and any reason to doubt it."""

from collections.abc import Iterable

from ...dsp.quantities import Measured, quantity
from ...reports.formatting import column_unit, is_missing, number, row_text, with_unit
from ...sequences.core.point import Row
from ..runs.limits import Limit, describe, worst
from ..runs.trust import doubt
from .setting import CheckedSetting

# Each has its name on the page, and the figures that stand under it.
MAIN = {
    "output_dbm": ("Output", {"obo_db": "OBO"}),
    "gain_db": ("Gain", {"input_dbm": "Input"}),
    "evm_rms_pct": ("EVM", {"mer_db": "MER"}),
    "acpr_db": ("ACPR", {"acpr_lower_db": "L", "acpr_upper_db": "U"}),
    "efficiency_pct": ("Efficiency", {"pae_pct": "PAE", "dc_power_w": "DC"}),
}
_SHOWN_ANYWAY = {*MAIN, "obo_db", "ibo_db", "input_dbm", "mer_db", "pae_pct", "ber"}


def own_figures(checked: CheckedSetting) -> list[str]:
    """Return what the signal is sent for, such as IM3, where that is no main figure."""
    return [key for key in checked.plan.sequence.headline if key not in _SHOWN_ANYWAY]


def readouts(checked: CheckedSetting, row: Row) -> list[Row]:
    """Return the main figures, then the signal's own and all others that a limit bounds."""
    keys = dict.fromkeys([*MAIN, *own_figures(checked), *(one.key for one in checked.limits)])
    return [_readout(key, checked, row) for key in keys]


def _readout(key: str, checked: CheckedSetting, row: Row) -> Row:
    label, beside = MAIN.get(key, (quantity(key).label, {}))
    limits = [limit for limit in checked.limits if limit.key == key]
    covering = [limit for limit in limits if row and limit.covers(row)]
    judged = [limit.judge(row) for limit in covering]
    verdict = worst(each for each, _ in judged) if judged else None
    why = next((reason for each, reason in judged if each == verdict), "")
    inside = all((limit.margin(row.get(key)) or 0) >= 0 for limit in covering)  # yet it may fail
    missing = is_missing(row.get(key))
    text, _, uncertainty = row_text(row, key).partition(" ± ")
    under = [
        f"{name} {with_unit(other, row[other]).removesuffix(' dBc')}"
        for other, name in beside.items()
        if not is_missing(row.get(other))
    ]
    return {
        "key": key,
        "main": key in MAIN,
        "label": label,
        "text": text,
        "uncertainty": uncertainty and f"± {uncertainty}",
        "unit": "" if missing else column_unit(key),
        "verdict": verdict,
        "limit": _bounds_text(covering),
        "elsewhere": "" if covering or not row else _elsewhere_text(limits),
        "doubt": figure_doubt(row, key) or (why if verdict == "inconclusive" else ""),
        "failure": why if verdict == "fail" and inside else "",
        "note": _why_missing(key, checked, row) if missing else " · ".join(under),
    }


def figure_doubt(row: Row, key: str) -> str:
    """Return why a figure should not be taken at its face value, limit or no limit."""
    measured = Measured.of(row, key)
    if measured.doubt:
        return str(measured.doubt)
    if row.get("locked") is False and (key not in MAIN or key == "evm_rms_pct"):
        return "no lock"
    if number(measured.value) is None:
        return ""
    if key == "output_dbm" and row.get("levelled") is False:
        return "the planned output was not reached"
    return doubt(row, key)


def _why_missing(key: str, checked: CheckedSetting, row: Row) -> str:
    if key in MAIN and key not in checked.plan.sequence.figures:
        return "Has no meaning for this signal"
    if key == "efficiency_pct" and row:
        return "The rig reads no DC power"
    return ""


def _bounds_text(limits: Iterable[Limit]) -> str:
    ends = (pair for limit in limits for pair in (("≥", limit.min), ("≤", limit.max)))
    return ", ".join(f"{sign} {bound:g}" for sign, bound in ends if bound is not None)


def _elsewhere_text(limits: list[Limit]) -> str:
    return f"Its limit is for {describe(limits[0].where)}" if limits else ""
