"""The errors of the figures in one row. quantities.toml names each one's, as `budget`."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

from ...dsp.decibels import from_db, to_db
from ...dsp.quantities import Measured, quantity
from ...instruments.rig.rig import Rig
from ..core.point import Row
from .levels import LevelErrors
from .terms import Error, Term

_SHARE_PER_DB = math.log(10) / 10  # of a power


@dataclass(frozen=True, eq=False)
class RowErrors:
    """The errors of one row's readings. Rows that share their `levels` share what is common."""

    rig: Rig
    levels: LevelErrors
    row: Row

    @property
    def at_hz(self) -> float:
        return float(self.row.get("frequency_hz") or self.rig.about.frequency_hz or 0.0)

    @cached_property
    def input(self) -> Error:
        if self.row.get("input_dbm") is None:
            return self.levels.missing("the input level, which this row lacks")
        return self.levels.input(self.at_hz, self.row["input_dbm"]) + self._off_carrier("source")

    @cached_property
    def output(self) -> Error:
        noise = Term("Noise of the reading", self.row.get("output_noise_db") or 0.0, "rectangular")
        error = self.levels.output(self.at_hz, self) + self.levels.error(noise, self)
        return error + self._off_carrier(self.rig.chain.main_reader)

    @property
    def gain(self) -> Error:
        return self.output - self.input

    def _off_carrier(self, role: str) -> Error:
        """A tone that is moved about the carrier meets the instrument's response there."""
        if role == "power_meter" or not self.row.keys() >= {"offset_hz", "tone_offset_hz"}:
            return 0.0
        return self.levels.of(role, "flatness", self.at_hz, self.row["tone_offset_hz"])

    @cached_property
    def dc_power(self) -> Error:
        """Within a pulse the power is (mean - (1 - duty) idle) / duty, from two readings."""
        row = self.row
        if row.get("idle_dc_power_w") is None:
            return self.supplied("dc_power_w")
        duty = from_db(row["mean_output_dbm"] - row["pulse_output_dbm"])
        mean, idle = self.supplied("mean_dc_power_w"), self.supplied("idle_dc_power_w")
        return (mean - (1 - duty) * idle) / duty

    def supplied(self, key: str) -> Error:
        """dP = I dV + V dI, summed over the rails, in watts. Each current is a new reading."""
        read = {
            rail.label: (abs(self.row[f"{rail.label}_v"]), self.row[f"{rail.label}_a"])
            for rail in self.rig.power.rails
            if self.row.get(f"{rail.label}_a") is not None
        }
        read_w = sum(volts * amps for volts, amps in read.values())
        if not read_w:
            return self.levels.missing("the supply's readings, which this row lacks")
        share = self.row[key] / read_w  # the row has the currents of one reading only
        return sum(
            share * amps * self._read_back("voltage", "V", volts, label)
            + volts * self._read_back("current", "A", share * amps, label, key)
            for label, (volts, amps) in read.items()
        )

    def _read_back(self, what: str, unit: str, value: float, rail: str, reading: str = "") -> Error:
        supply = self.levels.accuracy.supply
        share_pct = getattr(supply, f"{what}_pct")
        offset = getattr(supply, f"{what}_offset_{unit.lower()}")
        size = None
        if (share_pct, offset) != (None, None):
            size = (share_pct or 0.0) / 100 * value + (offset or 0.0)
        keys = (f"supply.uncertainty.{what}_pct",)
        term = Term(f"Supply {what}: {rail}", size, "rectangular", keys, unit)
        return self.levels.error(term, self, reading)

    def efficiency(self, *, added: bool) -> Error:
        """Return the error of 100 Pout / Pdc, or of 100 (Pout - Pin) / Pdc, in points."""
        row = self.row
        out_pct = 100 * from_db(row["output_dbm"] - 30) / row["dc_power_w"]
        error, value_pct = out_pct * _SHARE_PER_DB * self.output, out_pct
        if added:
            in_pct = 100 * from_db(row["input_dbm"] - 30) / row["dc_power_w"]
            error, value_pct = error - in_pct * _SHARE_PER_DB * self.input, out_pct - in_pct
        return error - value_pct / row["dc_power_w"] * self.dc_power

    def back_off(self, level: Error) -> Error:
        """A stated reference has no error of its own."""
        if self.rig.levels.measured_at:
            return self.levels.missing(
                "a stated reference for back-off, in place of a measured one"
            )
        return -level

    def line(self, line_hz: float | None, reading: Hashable) -> Error:
        """Return the error of the swept analyzer's reading at a frequency."""
        if "analyzer" not in self.rig.chain.branches:
            return self.levels.missing("[analyzer]")
        return self.levels.level("analyzer", self.at_hz, line_hz, (self, reading))

    @property
    def carrier(self) -> Error:
        return self.line(self.rig.output_hz(self.at_hz), "carrier")

    def floor(self, key: str) -> Error:
        """Return what the bench's floor may add to a line."""
        measured = Measured.of(self.row, quantity(key).stand_in or key)
        if measured.floor is None or measured.value is None:
            return 0.0
        size_db = to_db(1 + from_db(measured.floor - measured.value))
        return self.levels.error(Term("Floor under the line", size_db, "rectangular"), self, key)

    def from_source(self, what: str, stated_key: str, key: str) -> Error:
        """The source's own product adds in voltage, at any phase: by up to 20 log10 (1 + r)."""
        own_dbc, size_db = getattr(self.levels.accuracy.source, stated_key), None
        if own_dbc is not None:
            size_db = 20 * math.log10(1 + 10 ** ((own_dbc - self.row[key]) / 20))
        term = Term(
            f"Source's own {what}", size_db, "U-shaped", (f"source.uncertainty.{stated_key}",)
        )
        return self.levels.error(term, self, key)


def _harmonic(errors: RowErrors, key: str) -> Error:
    order, carrier_hz = int(key[1]), errors.rig.output_hz(errors.at_hz) or 0.0
    error = errors.line(order * carrier_hz, key) - errors.carrier + errors.floor(key)
    if errors.rig.chain.lo_hz is not None:  # the source's are not those of the output
        return error
    return error + errors.from_source("harmonic", "harmonics_dbc", key)


def _spur_level(errors: RowErrors, key: str) -> Error:
    # With no spur found, the figure is the floor's, somewhere away from the carrier.
    at_hz = errors.row.get("worst_spur_hz") or (errors.rig.output_hz(errors.at_hz) or 0.0) + 1
    return errors.line(at_hz, "spur") + errors.floor(key)


def _noise_density(errors: RowErrors, key: str) -> Error:
    """The floor was read apart and subtracted: N = (1 + r) reading - r floor, r = floor / N."""
    measured, at_hz = Measured.of(errors.row, key), errors.row.get("output_frequency_hz")
    share = 0.0 if measured.floor is None else from_db(measured.floor - measured.value)
    return (1 + share) * errors.line(at_hz, "noise") - share * errors.line(at_hz, "floor")


def product(errors: RowErrors, key: str) -> Error:
    """A product and a tone are in one capture, so only their levels and offsets differ."""
    levels, worse = errors.levels, quantity(key).stand_in or key
    in_product, in_tone = (
        levels.of("receiver", "linearity", reading) + levels.of("receiver", "flatness", reading)
        for reading in ((errors, worse), errors)
    )
    own = errors.from_source("intermodulation", "im3_dbc", worse)
    return in_product - in_tone + errors.floor(worse) + own


OF_A_ROW: dict[str, Callable[[RowErrors, str], Error]] = {
    "input": lambda errors, key: errors.input,
    "output": lambda errors, key: errors.output,
    "ibo": lambda errors, key: errors.back_off(errors.input),
    "obo": lambda errors, key: errors.back_off(errors.output),
    "gain": lambda errors, key: errors.gain,
    "dc_power": lambda errors, key: errors.dc_power,
    "supplied": lambda errors, key: errors.supplied(key),
    "efficiency": lambda errors, key: errors.efficiency(added=False),
    "pae": lambda errors, key: errors.efficiency(added=True),
    "product": product,
    "harmonic": _harmonic,
    "spur": lambda errors, key: _spur_level(errors, key) - errors.carrier,
    "spur_level": _spur_level,
    "noise_density": _noise_density,
}
