"""How a row's values are written in a report."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..dsp.quantities import TARGET, Measured, quantity, with_prefix

MISSING = "—"
NOISES = ("esn0_db", "ebn0_db", "psnr_db")
Row = Mapping[str, Any]

_PREFIXED = ("Hz", "Bd", "s", "bit/s")


def number(value: Any) -> float | None:
    """Return a finite number as a float, and anything else as None."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if real and math.isfinite(value) else None


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and not math.isfinite(value))


def column_unit(key: str, *, nominal: bool = False) -> str:
    """Return the unit for a column's head; none where each value has its own prefix."""
    unit = quantity(key, nominal=nominal).unit
    return "" if unit in _PREFIXED else unit


def value_text(key: str, value: Any, *, exact: bool = False) -> str:
    """Write a value for a column headed by `column_unit`. A setting is written `exact`.

    >>> value_text("mer_db", 21.456), value_text("frequency_hz", 2400000123, exact=True)
    ('21.46', '2.400000123 GHz')
    >>> value_text("symbol_rate_hz", 999999.98)
    '1 MBd'
    """
    if is_missing(value):
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    found, unit = number(value), quantity(key).unit
    if found is None:
        return str(value)
    if unit in _PREFIXED:
        found = found if exact or unit == "s" else round(found, 2) + 0.0  # no 2.7e-05 Hz, nor -0
        digits = 12 if exact else 7 if key == "symbol_rate_hz" else 5
        return with_prefix(found, unit, digits)
    if {"ber", "ser", "fer"} & set(key.split("_")) and not unit and found:
        mantissa, exponent = f"{found:.2e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    if isinstance(value, numbers.Integral) and unit in ("", "symbols") and key != "seed":
        return f"{int(value):,}"
    if exact:
        return f"{found:.12g}"
    if "/MHz" in unit:
        return f"{found:z.4f}"
    if unit == "bit/symbol" or (unit == "W" and abs(found) >= 0.01):
        return f"{found:z.3f}"
    if unit == "%" and abs(found) < 1 and not key.endswith(("pae_pct", "efficiency_pct")):
        return f"{found:z.3f}"
    return (
        f"{found:z.2f}"
        if unit.startswith("dB") or unit in ("%", "°", "°/dB", "ns")
        else f"{found:.4g}"
    )


def with_unit(key: str, value: Any, *, exact: bool = False, nominal: bool = False) -> str:
    """Write a value to stand alone, as in "21.46 dB"."""
    text, unit = value_text(key, value, exact=exact), column_unit(key, nominal=nominal)
    if number(value) is None or not unit:
        return text
    return text + unit if unit == "°" else f"{text} {unit}"


def row_text(row: Row, key: str) -> str:
    """Write one figure of a row. An error ratio of zero is written as its upper bound."""
    if quantity(key).is_error_ratio and quantity(key).interval and row.get(key) == 0:
        bound = number(Measured.of(row, key).high)
        return f"< {value_text(key, bound)}" if bound else "no errors"
    return value_text(key, row.get(key)) + plus_minus(key, Measured.of(row, key).uncertainty)


def plus_minus(key: str, uncertainty: Any) -> str:
    """Write an expanded uncertainty to follow its figure. It never rounds to nothing.

    >>> plus_minus("gain_db", 0.3268), plus_minus("gain_db", 0.002), plus_minus("gain_db", None)
    (' ± 0.33', ' ± 0.002', '')
    """
    if (found := number(uncertainty)) is None:
        return ""
    text = value_text(key, found)
    return f" ± {text if text.strip('0.') else f'{found:.1g}'}"


def settings_text(row: Row, keys: Iterable[str]) -> str:
    """Name a point by some of its settings, as in "IBO 6 dB, no predistortion"."""
    texts = dict.fromkeys(_setting_text(key, row.get(key)) for key in keys)
    return ", ".join(filter(None, texts))


def _setting_text(key: str, value: Any) -> str:
    label = quantity(key.removeprefix(TARGET)).label
    if is_missing(value):
        return "no added noise" if key in NOISES else ""
    if key == "predistortion":
        return "no predistortion" if value == "none" else f"{value} predistortion"
    if key == "carrier":
        return f"carrier {value}"
    if key in ("case", "constellation", "modcod", "run"):
        return str(value)
    if key in ("frequency_hz", "temperature_c") or key.endswith("_v"):
        return with_unit(key, value, exact=True)
    return f"{label} {with_unit(key, value, exact=True)}"


def shorten(text: str, most: int) -> str:
    """Cut the middle out of a long text: names that differ usually do so at an end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most * 2 // 3]}…{text[-(most // 3 - 1) :]}"
