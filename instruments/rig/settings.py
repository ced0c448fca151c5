"""The tables of a rig file. The keys are those of docs/rigs.md."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ...dsp.errors import InputError
from ..path.accuracy import Tolerance, Vswr
from ..path.backoff import REFERENCE_KEYS, BackOff, Levels
from ..path.chain import PulseRating, Ratings
from ..path.measured import MeasuredInput
from ..path.stages import StageSettings
from ..safety.dc_power import Switching
from ..safety.interlock import InterlockSettings
from ..safety.rails import Rail, check_rails
from ..settings import Decibels, Hertz, Name, Number, Settings, Text, as_list, lower_keys
from ..simulator.settings import SimulatorSettings
from .traceability import ReferenceMeter

_NEEDED = ("frequency_hz", "gain_db", "saturated_dbm", "max_input_dbm", "max_peak_input_dbm")
_ONLY_HARDWARE = (
    *("power", "warm_up_s", "ramp_step_db", "gain_tolerance_db", "max_compression_db"),
    *(
        "max_gain_db",
        "witness_tolerance_db",
        "accept_blind_start",
        "cool_down_s",
        "input_vswr",
        "output_vswr",
    ),
)

# Checked by the driver that it names.
DriverTable = Annotated[dict[str, Any], BeforeValidator(lower_keys)]
Stages = Annotated[list[StageSettings], BeforeValidator(as_list), Field(max_length=64)]
Rails = Annotated[list[Rail], BeforeValidator(as_list), Field(max_length=64)]

MeasuredInputs = Annotated[list[MeasuredInput], BeforeValidator(as_list), Field(max_length=1001)]


class AmplifierSettings(Settings):
    frequency_hz: Hertz | None = None
    lo_hz: Hertz | None = None
    inverted: bool = False
    gain_db: Decibels | None = None
    saturated_dbm: Decibels | None = None
    max_input_dbm: Decibels | None = None
    max_peak_input_dbm: Decibels | None = None
    max_pulse_input_dbm: Decibels | None = None
    max_pulse_width_s: Annotated[Number, Field(gt=0, le=10)] | None = None
    max_duty_pct: Annotated[Number, Field(gt=0, le=100)] | None = None
    max_output_dbm: Decibels | None = None
    back_off: Name[BackOff] = "saturation"
    saturated_input_dbm: Decibels | None = None
    p1db_dbm: Decibels | None = None
    p1db_input_dbm: Decibels | None = None
    rated_dbm: Decibels | None = None
    rated_input_dbm: Decibels | None = None
    power: Name[Switching] = "always-on"
    warm_up_s: Number = Field(default=0.0, ge=0, le=86400)
    cool_down_s: Number = Field(default=0.0, ge=0, le=86400)
    ramp_step_db: Number = Field(default=3.0, ge=0.25, le=10)
    gain_tolerance_db: Number = Field(default=6.0, ge=0.5, le=200)
    max_compression_db: Annotated[Number, Field(ge=0.5, le=200)] | None = None
    max_gain_db: Decibels | None = None
    witness_tolerance_db: Number = Field(default=1.0, ge=0.1, le=200)
    accept_blind_start: bool = False
    input_vswr: Vswr | None = None
    output_vswr: Vswr | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.ratings()
        if self.inverted and self.lo_hz is None:
            raise InputError("inverted belongs to a block up-converter. Add its lo_hz.")
        highest_db, gain_db = self.max_gain_db, self.gain_db
        if highest_db is not None and gain_db is not None and highest_db < gain_db:
            raise InputError("max_gain_db lies below gain_db. Correct one of them.")
        for key in "p1db_dbm", "rated_dbm":
            level_dbm, most_dbm = getattr(self, key), self.saturated_dbm
            if level_dbm is not None and most_dbm is not None and level_dbm > most_dbm:
                raise InputError(f"{key} lies above saturated_dbm. Correct one of them.")
        for name, keys in REFERENCE_KEYS.items():
            given = [key for key in keys if key != "saturated_dbm" and key in self.model_fields_set]
            if given and name not in (self.back_off, "saturation"):
                raise InputError(f'{given[0]} does nothing without back_off = "{name}". Add that.')
        return self

    def ratings(self) -> Ratings:
        """Return the ratings of the input."""
        level_dbm, width_s, duty_pct = pulse = (
            self.max_pulse_input_dbm,
            self.max_pulse_width_s,
            self.max_duty_pct,
        )
        if pulse == (None, None, None):
            return Ratings(self.max_input_dbm, self.max_peak_input_dbm)
        if level_dbm is None or width_s is None or duty_pct is None:
            raise InputError(
                "A pulse rating is max_pulse_input_dbm, max_pulse_width_s and max_duty_pct "
                "together. Give all three."
            )
        if self.max_input_dbm is None:
            raise InputError(
                "A pulse rating needs max_input_dbm beside it, for every other signal. Add that."
            )
        if level_dbm < self.max_input_dbm:
            raise InputError("max_pulse_input_dbm lies below max_input_dbm. Correct one of them.")
        rating = PulseRating(level_dbm, width_s, duty_pct)
        return Ratings(self.max_input_dbm, self.max_peak_input_dbm, rating)

    def levels(self, gain_db: float, saturated_dbm: float) -> Levels:
        """Return the levels as stated. At P1dB, by its definition, one end gives the other."""
        into: Any = None
        out: Any = None
        if self.back_off in REFERENCE_KEYS:
            into, out = (getattr(self, key) for key in REFERENCE_KEYS[self.back_off])
        if self.back_off == "p1db" and (into is None) != (out is None):
            into, out = (out - gain_db + 1, out) if into is None else (into, into + gain_db - 1)
        return Levels(
            gain_db,
            self.saturated_input_dbm,
            saturated_dbm,
            self.back_off,
            (into, out),
            self.max_output_dbm,
        )


class CalibrationSettings(Settings):
    file: Text
    valid_days: Number = Field(default=90, gt=0)
    uncertainty_db: Tolerance | None = None


class RigSettings(Settings):
    simulator: SimulatorSettings | None = None
    amplifier: AmplifierSettings = AmplifierSettings()
    source: DriverTable | None = None
    receiver: DriverTable | None = None
    analyzer: DriverTable | None = None
    power_meter: DriverTable | None = None
    supply: DriverTable | None = None
    chamber: DriverTable | None = None
    before: Stages = Field(default=[])
    after: Stages = Field(default=[])
    rail: Rails = Field(default=[])
    interlock: Annotated[list[InterlockSettings], BeforeValidator(as_list)] = Field(default=[])
    calibration: CalibrationSettings | None = None
    measured_input: MeasuredInputs = Field(default=[])
    reference_meter: ReferenceMeter | None = None
    emulated: bool = False

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if self.simulator is not None:
            self._check_simulated()
        elif not self.rf_tables():
            raise InputError(
                "The rig does not say what is on the table. Add [simulator], or [source] and "
                "[receiver], [analyzer] or [power_meter]."
            )
        else:
            self._check_hardware()
        return self

    def rf_tables(self) -> dict[str, dict[str, Any]]:
        """Return by role the tables of the source, and of what reads the output."""
        tables = {
            "source": self.source,
            "receiver": self.receiver,
            "analyzer": self.analyzer,
            "power_meter": self.power_meter,
        }
        return {role: table for role, table in tables.items() if table is not None}

    def _check_simulated(self) -> None:
        simulated = {"simulator", "amplifier", "interlock", "rail", "chamber"}
        idle = sorted(self.model_fields_set - simulated)
        stated = self.amplifier.model_fields_set
        idle += [f"amplifier.{k}" for k in (*_ONLY_HARDWARE, "saturated_input_dbm") if k in stated]
        if idle:
            raise InputError(
                f"{idle[0]}: this belongs to hardware, and the rig has a [simulator]. Remove one "
                "of them."
            )

    def _check_hardware(self) -> None:
        if self.source is None:
            raise InputError("source: this table is needed. Add its driver and address.")
        if len(self.rf_tables()) == 1:
            raise InputError(
                "receiver: this table is needed, or [analyzer] or [power_meter] in its place, "
                "since something must watch the output. Add its driver and address."
            )
        if missing := [key for key in _NEEDED if getattr(self.amplifier, key) is None]:
            raise InputError(
                f"amplifier: hardware needs {', '.join(missing)}, to keep the drive within the "
                "ratings. Add them from the datasheet."
            )
        if (self.supply is None) != (not self.rail):
            raise InputError("[supply] and [[rail]] go together. Give the supply and each output.")
        switched = self.amplifier.power == "supply"
        if switched and self.supply is None:
            raise InputError('amplifier.power is "supply". Add [supply], and each [[rail]].')
        check_rails(self.rail, switched=switched)
        meters = {each.read_by for each in self.measured_input}
        if len(meters) > 1:
            raise InputError(
                "measured_input: read_by differs between tables. Use one meter for all."
            )
        if (meter := meters.pop() if meters else None) and getattr(self, meter) is None:
            raise InputError(
                f"measured_input: read_by names [{meter}], which the rig lacks. Add it."
            )
