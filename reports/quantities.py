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
    "coded_ber": Quantity(
        "Coded BER",
        meaning="Wrong data bits after the LDPC and BCH decoders. Errors come a frame at a time, "
        "so the 95 % interval counts frames, not bits, as the trials.",
    ),
    "coded_ber_low": Quantity("Coded BER low"),
    "coded_ber_high": Quantity("Coded BER high"),
    "fer": Quantity("FER", meaning="The share of frames lost, with an exact 95 % interval."),
    "ldpc_iterations": Quantity("LDPC iterations", meaning="The mean for a frame."),
    "ber_theory": Quantity("BER, theory", meaning="On a linear channel with the same white noise."),
    "input_papr_db": Quantity("Input PAPR", "dB"),
    "ber_low": Quantity("BER low"),
    "ber_high": Quantity("BER high"),
    "ser_low": Quantity("SER low"),
    "ser_high": Quantity("SER high"),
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
    "small_signal_gain_db": Quantity(
        "Small-signal gain",
        "dB",
        "The mean gain over the lowest 10 dB of the sweep. Where it plainly bends there already, "
        "the bend is followed to zero power.",
    ),
    "ip1db_dbm": Quantity(
        "Input P1dB", "dBm", "The input at which the gain is 1 dB under the small-signal gain."
    ),
    "op1db_dbm": Quantity("Output P1dB", "dBm", "Input P1dB plus small-signal gain, less 1 dB."),
    "psat_dbm": Quantity(
        "Psat", "dBm", "The highest output, once it rises by under 0.1 dB for a dB of input."
    ),
    "psat_input_dbm": Quantity("Input at Psat", "dBm"),
    "max_output_dbm": Quantity("Highest output", "dBm"),
    "dc_power_w": Quantity("DC power", "W", "Drawn from all the amplifier's rails."),
    "efficiency_pct": Quantity("Efficiency", "%", "Output power over DC power."),
    "pae_pct": Quantity("PAE", "%", "Output less input power, over DC power."),
    "phase_shift_deg": Quantity("Phase shift", "°"),
    "am_pm_deg_per_db": Quantity("AM/PM", "°/dB"),
    "worst_am_pm_deg_per_db": Quantity(
        "Worst AM/PM", "°/dB", "The steepest slope of phase against input power, of either sign."
    ),
    "worst_am_pm_input_dbm": Quantity("Input at worst AM/PM", "dBm"),
    "min_gain_db": Quantity("Lowest gain", "dB"),
    "max_gain_db": Quantity("Highest gain", "dB"),
    "flatness_db": Quantity("Flatness", "dB", "The highest gain in the band less the lowest."),
    "tilt_db": Quantity("Tilt", "dB", "The rise across the band of a line fitted to the gain."),
    "tone_dbm": Quantity("Each tone", "dBm", "The mean output of the two tones."),
    "im3_dbc": Quantity("IM3", "dBc", "The stronger of 2f1 − f2 and 2f2 − f1, against one tone."),
    "im5_dbc": Quantity("IM5", "dBc", "The stronger of 3f1 − 2f2 and 3f2 − 2f1, against one tone."),
    "oip3_dbm": Quantity(
        "OIP3",
        "dBm",
        "One tone's output plus half of |IM3|, at the lowest level from which IM3 rises 3 dB a dB "
        "(within 0.3) and lies 20 dB clear of the noise.",
    ),
    "iip3_dbm": Quantity("IIP3", "dBm", "One tone's input plus half of |IM3|, at the same level."),
    "im3_slope": Quantity("IM3 slope", "dB/dB"),
    "oip3_at_output_dbm": Quantity("Taken at an output of", "dBm"),
    "npr_db": Quantity(
        "NPR", "dB", "Output density beside the notch, over that in the middle 80 % of it."
    ),
    "peak_npr_db": Quantity("Highest NPR", "dB"),
    "peak_npr_obo_db": Quantity("OBO at highest NPR", "dB"),
    "mask_margin_db": Quantity(
        "Mask margin", "dB", "How far the spectrum lies under the mask, where it comes nearest."
    ),
    "mask_offset_hz": Quantity("Nearest at", "Hz"),
    "mask_density_db": Quantity("Density there", "dB"),
    "elapsed_s": Quantity("Elapsed time", "s"),
    "gain_drift_db": Quantity("Gain drift", "dB", "The highest gain of a soak less its lowest."),
    "equalizer": Quantity("Equaliser"),
    "phase_window_symbols": Quantity("Phase window", "symbols"),
    "total_degradation_db": Quantity(
        "Total degradation",
        "dB",
        "The PSNR needed through the amplifier less the Es/N0 needed on a linear channel: OBO plus "
        "distortion loss.",
    ),
    "required_psnr_db": Quantity(
        "Required PSNR", "dB", "Saturated power over the noise in one symbol rate, at threshold."
    ),
    "required_esn0_db": Quantity("Required Es/N0", "dB", "The same, with the mean output power."),
    "linear_esn0_db": Quantity("Linear Es/N0", "dB", "What the link needs with no amplifier."),
    "distortion_loss_db": Quantity("Distortion loss", "dB", "Required Es/N0 less the linear one."),
    "bits_per_symbol": Quantity("Bits a symbol"),
    "code_rate_name": Quantity("Code rate"),
    "twin_nmse_db": Quantity(
        "Twin NMSE", "dB", "The twin's error power over the output's, on held-out samples."
    ),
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
    elif found is None and key.startswith("floor_"):
        measured = quantity(key.removeprefix("floor_"))
        found = Quantity(f"{measured.label} floor", measured.unit)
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
        found = float(f"{found:.{digits}g}")  # before the prefix is chosen: no 1000 kBd
        scale, letter = prefix(min(abs(found), 1) if unit == "s" else max(abs(found), 1))
        return f"{found / scale:.{digits}g} {letter}{unit}"
    if {"ber", "ser", "fer"} & set(key.split("_")) and not unit and found:
        mantissa, exponent = f"{found:.2e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    if isinstance(value, numbers.Integral) and unit in ("", "symbols") and key != "seed":
        return f"{int(value):,}"
    if exact:
        return f"{found:.12g}"
    if unit == "bit/symbol" or (unit == "W" and abs(found) >= 0.01):
        return f"{found:z.3f}"
    if unit == "%" and abs(found) < 1 and not key.endswith(("pae_pct", "efficiency_pct")):
        return f"{found:z.3f}"
    return (
        f"{found:z.2f}" if unit.startswith("dB") or unit in ("%", "°", "°/dB") else f"{found:.4g}"
    )


def with_unit(key: str, value: Any, *, exact: bool = False, nominal: bool = False) -> str:
    """Write a value to stand alone, as in "21.46 dB"."""
    text, unit = value_text(key, value, exact=exact), column_unit(key, nominal=nominal)
    if number(value) is None or not unit:
        return text
    return text + unit if unit == "°" else f"{text} {unit}"


def row_text(row: Row, key: str) -> str:
    """Write one figure of a row. An error ratio of zero is written as its upper bound."""
    if key in ("ber", "ser", "fer", "coded_ber") and row.get(key) == 0:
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
    if key in ("case", "constellation", "run"):
        return str(value)
    if key == "frequency_hz" or key.endswith("_v"):
        return with_unit(key, value, exact=True)
    return f"{label} {with_unit(key, value, exact=True)}"


def shorten(text: str, most: int) -> str:
    """Cut the middle out of a long text: names that differ usually do so at an end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most * 2 // 3]}…{text[-(most // 3 - 1) :]}"
