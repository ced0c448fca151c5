"""The name, unit and convention of each row key, and how its values are written."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

MISSING = "—"
TARGET = "target_"
NOISES = ("esn0_db", "ebn0_db", "psnr_db")
Row = Mapping[str, Any]

_UNITS = {"db": "dB", "dbm": "dBm", "dbc": "dBc", "dbfs": "dBFS", "pct": "%", "deg": "°"}
_UNITS |= {"hz": "Hz", "s": "s", "v": "V", "a": "A", "w": "W", "ppm": "ppm"}
_PREFIXED = {"Hz", "Bd", "s"}
_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}
_CAPITALS = "ibo obo evm mer ber ser fer papr acpr npr im3 im5 oip3 iip3 pae nmse snr cw dc iq"
_WORDS = {word: word.upper() for word in _CAPITALS.split()}
_WORDS |= {"p1db": "P1dB", "ip1db": "IP1dB", "op1db": "OP1dB", "psat": "Psat"}


@dataclass(frozen=True)
class Quantity:
    label: str
    unit: str = ""
    meaning: str = ""

    @property
    def axis(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def phrase(self) -> str:
        """The label as it stands inside a sentence."""
        return self.label.lower() if self.label[1:].islower() else self.label


_BACK_OFF = "CW saturation power, or the reference that the rig names, less the mean power at the"
_ACPR = "Power in the {} adjacent channel over that in the main one. Both are rectangular."
_KNOWN = {
    "ibo_db": Quantity("IBO", "dB", f"{_BACK_OFF} input."),
    "obo_db": Quantity("OBO", "dB", f"{_BACK_OFF} output."),
    "input_dbm": Quantity("Input", "dBm", "Mean power at the amplifier's input port."),
    "output_dbm": Quantity("Output", "dBm", "Mean power at the amplifier's output port."),
    "gain_db": Quantity("Gain", "dB", "Output less input, both as mean power."),
    "esn0_db": Quantity("Es/N0", "dB", "Symbol energy over the density of the added noise."),
    "ebn0_db": Quantity("Eb/N0", "dB", "As Es/N0, for each information bit."),
    "psnr_db": Quantity("PSNR", "dB", "Es/N0 plus OBO: saturated power in place of mean power."),
    "evm_rms_pct": Quantity(
        "EVM", "%", "RMS error vector over the RMS of the reference symbols, after the equaliser."
    ),
    "evm_peak_pct": Quantity("Peak EVM", "%", "The largest error vector over the same RMS."),
    "evm_rms_outer_pct": Quantity(
        "EVM, outer", "%", "RMS error vector over the magnitude of the outermost ideal point."
    ),
    "evm_peak_outer_pct": Quantity(
        "Peak EVM, outer", "%", "The largest error vector over the outermost ideal point."
    ),
    "evm_rms_unequalized_pct": Quantity(
        "EVM, no equaliser", "%", "EVM with the matched filter alone, so linear distortion counts."
    ),
    "evm_reference": Quantity(
        "EVM reference",
        meaning="Known: the symbols that were sent. Decided: the nearest ideal points, which "
        "flatter once symbols are in error.",
    ),
    "mer_db": Quantity("MER", "dB", "Reference power over error power, distortion included."),
    "mer_unequalized_db": Quantity("MER, no equaliser", "dB"),
    "magnitude_error_pct": Quantity(
        "Magnitude error", "%", "RMS of received less reference magnitude, on the scale of EVM."
    ),
    "phase_error_deg": Quantity("Phase error", "°", "RMS angle from reference to received symbol."),
    "iq_offset_db": Quantity(
        "IQ offset", "dB", "The constant term over the signal, in power. EVM leaves it out."
    ),
    "gain_imbalance_db": Quantity("Gain imbalance", "dB", "Positive when I is larger than Q."),
    "quadrature_error_deg": Quantity(
        "Quadrature error", "°", "The angle from the I axis to the Q axis, less 90°."
    ),
    "information_bits": Quantity(
        "Information", "bit/symbol", "Pragmatic (bit-wise) mutual information, from the LLRs."
    ),
    "ber": Quantity(
        "BER",
        meaning="Uncoded bit error ratio, with its exact (Clopper-Pearson) 95 % interval. With "
        "no errors, the top of the interval is given as a bound.",
    ),
    "ser": Quantity("SER", meaning="Symbol error ratio, with an interval as for BER."),
    "ber_theory": Quantity("BER, theory", meaning="On a linear channel with the same white noise."),
    "input_papr_db": Quantity("Input PAPR", "dB"),
    "ber_low": Quantity("BER, 95 % low"),
    "ber_high": Quantity("BER, 95 % high"),
    "ser_low": Quantity("SER, 95 % low"),
    "ser_high": Quantity("SER, 95 % high"),
    "papr_db": Quantity(
        "PAPR", "dB", "Peak over mean power of the envelope. It grows with the record's length."
    ),
    "papr_1e3_db": Quantity("PAPR at 0.1 %", "dB", "The level exceeded for 0.1 % of the time."),
    "papr_1e4_db": Quantity("PAPR at 0.01 %", "dB", "The level exceeded for 0.01 % of the time."),
    "acpr_lower_db": Quantity("ACPR lower", "dBc", _ACPR.format("lower")),
    "acpr_upper_db": Quantity("ACPR upper", "dBc", _ACPR.format("upper")),
    "acpr_db": Quantity(
        "ACPR", "dBc", "Power in the stronger adjacent channel over that in the main one."
    ),
    "occupied_bandwidth_hz": Quantity(
        "Occupied bandwidth", "Hz", "The band with 99 % of the power, 0.5 % left on each side."
    ),
    "symbol_rate_hz": Quantity("Symbol rate", "Bd"),
    "offset_hz": Quantity("Carrier offset", "Hz"),
    "rolloff": Quantity("Roll-off"),
    "equalizer": Quantity("Equaliser"),
    "phase_window_symbols": Quantity("Phase window", "symbols"),
}


def quantity(key: str, *, nominal: bool = False) -> Quantity:
    """Return what `key` is. An unknown key is named from its words and its unit suffix.

    >>> quantity("worst_im3_dbc").axis
    'Worst IM3 (dBc)'
    """
    found = _KNOWN.get(key)
    if found is None and key.startswith(TARGET):
        measured = quantity(key.removeprefix(TARGET))
        found = Quantity(f"{measured.label}, planned", measured.unit)
    elif found is None:
        words = key.replace(".", "_").split("_")
        unit = _UNITS[words.pop()] if len(words) > 1 and words[-1] in _UNITS else ""
        label = " ".join(_WORDS.get(word, word) for word in words)
        found = Quantity(label[:1].upper() + label[1:], unit)
    return replace(found, unit="dBm, nominal") if nominal and found.unit == "dBm" else found


def number(value: Any) -> float | None:
    """Return a finite number as a float, and anything else as None."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if real and math.isfinite(value) else None


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and not math.isfinite(value))


def prefix(value: float) -> tuple[float, str]:
    """Return the power of 1000 that suits `value`, and its SI prefix."""
    step = min(max(math.floor(math.log10(abs(value)) / 3), -3), 3) if value else 0
    return 1000.0**step, _PREFIXES[step]


def column_unit(key: str, *, nominal: bool = False) -> str:
    """Return the unit for a column's head; none where each value has its own prefix."""
    unit = quantity(key, nominal=nominal).unit
    return "" if unit in _PREFIXED else unit


def value_text(key: str, value: Any, *, exact: bool = False) -> str:
    """Write a value for a column headed by `column_unit`. A setting is written `exact`.

    >>> value_text("mer_db", 21.456), value_text("frequency_hz", 2400000123, exact=True)
    ('21.46', '2.400000123 GHz')
    """
    if is_missing(value):
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    found, unit = number(value), quantity(key).unit
    if found is None:
        return str(value)
    if unit in _PREFIXED:
        scale, letter = prefix(found if unit == "s" else max(abs(found), 1))
        digits = 12 if exact else 7 if key == "symbol_rate_hz" else 5
        return f"{found / scale:.{digits}g} {letter}{unit}"
    if {"ber", "ser", "fer"} & set(key.split("_")) and not unit and found:
        mantissa, exponent = f"{found:.2e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    if isinstance(value, numbers.Integral) and unit in ("", "symbols") and key != "seed":
        return f"{int(value):,}"
    if exact:
        return f"{found:.12g}"
    if unit == "bit/symbol" or (unit == "%" and abs(found) < 1):
        return f"{found:z.3f}"
    return f"{found:z.2f}" if unit.startswith("dB") or unit in ("%", "°") else f"{found:.4g}"


def with_unit(key: str, value: Any, *, exact: bool = False, nominal: bool = False) -> str:
    """Write a value to stand alone, as in "21.46 dB"."""
    text, unit = value_text(key, value, exact=exact), column_unit(key, nominal=nominal)
    if number(value) is None or not unit:
        return text
    return text + unit if unit == "°" else f"{text} {unit}"


def row_text(row: Row, key: str) -> str:
    """Write one figure of a row. An error ratio of zero is written as its upper bound."""
    if key in ("ber", "ser") and row.get(key) == 0:
        bound = number(row.get(f"{key}_high"))
        return f"< {value_text(key, bound)}" if bound else "no errors"
    return value_text(key, row.get(key))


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
    if key in ("case", "constellation"):
        return str(value)
    return f"{label} {with_unit(key, value, exact=True)}"


def shorten(text: str, most: int) -> str:
    """Cut the middle out of a long text: names that differ usually do so at an end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most * 2 // 3]}…{text[-(most // 3 - 1) :]}"
