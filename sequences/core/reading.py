"""A shot with all that was read while it played, and the figures that every row has."""

import math
from dataclasses import dataclass, field

from ...dsp.decibels import from_db, to_db
from ...dsp.quantities import TARGET, quantity
from ...instruments.rig.rig import Rig
from ..stimuli.stimulus import Stimulus
from .drive import LEVELLED_DB, Drive, Shot
from .point import Result, Row, doubts

_ACPR = ("acpr_db", "acpr_lower_db", "acpr_upper_db")
_FAINT = (
    "The output is too near the floor of the instrument that reads it. Raise the level, or use "
    "less loss after the amplifier."
)
_NOISY = (
    "The output is within 10 dB of what the receiver sees with RF off, so its power reads high and "
    "the other figures may be the bench's. Raise the level, or use less loss after the amplifier."
)


@dataclass(frozen=True, eq=False)
class Reading:
    """A capture of one period, and what else was read while it played.

    `notes` is what came of getting it, such as a predistorter and its training. An input that is
    `held` from an earlier shot is no longer levelled: a change in its output is the finding.
    """

    shot: Shot
    rig: Rig
    drive: Drive
    dc_power_w: float | None
    stimulus: Stimulus
    notes: Result = field(default_factory=lambda: Result({}))
    held: bool = False

    def row(self, output_dbm: float | None = None) -> Row:
        """Return the levels. By default the output is the power in the whole capture."""
        shot, levels = self.shot, self.rig.levels
        unsure = shot.noise_doubts() if output_dbm is None else {}
        noise = self._noise(output_dbm)
        output_dbm = shot.output_dbm if output_dbm is None else output_dbm
        return {
            TARGET + self.drive.key: self.drive.value,
            "frequency_hz": shot.capture.frequency_hz,
            **self._converted(),
            "ibo_db": levels.ibo_db(shot.input_dbm),
            "obo_db": levels.obo_db(output_dbm),
            "input_dbm": round(shot.input_dbm, 9),
            "output_dbm": output_dbm,
            "gain_db": output_dbm - shot.input_dbm,
            **efficiency(shot.input_dbm, output_dbm, self.dc_power_w),
            "levelled": self._levelled(),
            "calibrated": shot.capture.calibrated,
            "clipped": shot.capture.clipped,
            **self._witnessed(),
            **noise,
            **unsure,
        }

    def _noise(self, signal_dbm: float | None) -> Row:
        """Return, for the uncertainty budget, a bound on what noise does to the output.

        A whole capture reads high by 1 + N/S. A signal that was measured alone only scatters, by
        sqrt(2 N / (S n)) over n samples; its bound is sqrt(3) of that, as for a rectangle.
        """
        capture = self.shot.capture
        level_dbm = self.shot.output_dbm if signal_dbm is None else signal_dbm
        if self.rig.chain.accuracy is None or capture.noise_dbm is None:
            return {}
        share = from_db(min(capture.noise_dbm - level_dbm, 0.0))
        if signal_dbm is not None:
            share = math.sqrt(3 * 2 * share / capture.samples.shape[1])
        return {"output_noise_db": to_db(1 + share)}

    def _converted(self) -> Row:
        if self.rig.chain.lo_hz is None:
            return {}
        return {"output_frequency_hz": self.rig.output_hz(self.shot.capture.frequency_hz)}

    def _witnessed(self) -> Row:
        """Return, on hardware, the sensor's reading and whether anything vouches for the input."""
        if not self.rig.about.hardware:
            return {}
        capture = self.shot.capture
        vouched = bool(self.rig.chain.input_voucher(capture.frequency_hz))
        return {"sensor_dbm": capture.sensor_dbm, "input_vouched": vouched}

    def _levelled(self) -> bool | None:
        if self.held or (target_dbm := self.drive.target_dbm(self.rig)) is None:
            return None
        return abs(self.shot.output_dbm - target_dbm) <= LEVELLED_DB

    def warnings(self) -> list[str]:
        """Return what is wrong with the capture or its level."""
        found = []
        if self.shot.capture.clipped:
            found.append("The capture is clipped. Lower the level at the receiver.")
        if self._levelled() is False:
            found.append(
                f"The output reached {self.shot.output_dbm:+.2f} dBm, not "
                f"{self.drive.target_dbm(self.rig):+.2f}. The amplifier or its ratings allow no "
                "more with this signal. Ask for less."
            )
        if self.shot.why_short:
            found.append(self.shot.why_short)
        return found


def levels(reading: Reading, output_dbm: float | None = None) -> Result:
    """Return levels, gain and efficiency. `output_dbm` is that of the signal alone, if known."""
    row, shot, warnings = reading.row(output_dbm), reading.shot, reading.warnings()
    if output_dbm is None and shot.noise_doubts():
        warnings.append(_FAINT if shot.capture.power_only else _NOISY)
    if shot.capture.power_only:
        return Result(row, warnings=warnings)
    return Result(row, warnings=warnings, recordings={"sent": shot.sent, "capture": shot.capture})


def efficiency(input_dbm: float, output_dbm: float, dc_power_w: float | None) -> Row:
    """Return drain efficiency, Pout / Pdc, and power-added efficiency, (Pout - Pin) / Pdc."""
    if dc_power_w is None or not dc_power_w > 0:
        return dict.fromkeys(("dc_power_w", "efficiency_pct", "pae_pct"))
    into, out = (100 * from_db(dbm - 30) / dc_power_w for dbm in (input_dbm, output_dbm))
    return {"dc_power_w": dc_power_w, "efficiency_pct": out, "pae_pct": out - into}


def bench_floor(row: Row, rig: Rig, width_hz: float | None = None) -> Result:
    """Return what the rig adds to a modulated row: its floor, and what it could not see.

    The floor is that of a carrier of the row's symbol rate, or else of one as wide as `width_hz`.
    """
    symbol_rate_hz, sample_rate_hz = (
        row.get("symbol_rate_hz") or width_hz,
        row.get("sample_rate_hz"),
    )
    if not symbol_rate_hz or not sample_rate_hz:
        return Result({})
    floor = rig.floor(symbol_rate_hz, row.get("frequency_hz"))
    found: Row = {quantity(key).floor_key: value for key, value in floor.items() if key in row}
    if not row.get("acpr_offset_hz") or not row.get("acpr_adjacent_width_hz"):
        return Result(found)
    needed_hz = (2 * row["acpr_offset_hz"] + row["acpr_adjacent_width_hz"]) / (1 + 1e-9)
    usable_hz, missing = rig.usable_hz(sample_rate_hz), [k for k in _ACPR if row.get(k, 0) is None]
    if usable_hz < min(sample_rate_hz, needed_hz):
        reason, missing = "the adjacent channels lie outside the usable bandwidth", list(_ACPR)
    elif missing and needed_hz <= sample_rate_hz and row.get("offset_hz"):
        reason = "the carrier's offset moves an adjacent channel out of the capture"
    else:
        return Result(found)
    warning = (
        f"There is no ACPR: {reason}. Raise sample_rate_hz if the instruments allow it, or lower "
        "the symbol rate."
    )
    return Result(found | dict.fromkeys(missing) | doubts(missing, reason), warnings=[warning])
