"""From a rig file's tables to a rig of real instruments."""

import json
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import Any

from ...dsp.errors import InputError
from ..drivers import make_driver
from ..limits import Limits, hz
from ..path.backoff import Levels
from ..path.calibration import Calibration, load_calibration
from ..path.chain import Chain
from ..path.stages import PathStage, StageSettings
from ..safety.chamber import ChamberControl, ChamberSettings
from ..safety.dc_power import DcPower, check_supply
from ..safety.guard import WAIT_S
from ..safety.monitor import RampMonitor
from ..safety.witnesses import Agreement
from ..settings import SettingsFile, checked, error_context, to_number
from .conditions import chamber_settings, described
from .rig import About, Rig
from .settings import RigSettings
from .stated import accuracy_of, certificates_of, own_path_keys
from .traceability import STATED, overdue
from .vouching import vouchers, with_measured_input

_READ_BY = {
    "analyzer": "the swept analyzer",
    "power_meter": "the power sensor, which counts harmonics and noise with the carrier",
}
_METER_PATH = ("loss_db", "touchstone")
_NO_THROUGH = (
    "An up-converter's input and output differ in frequency, so no through spans both, and none "
    "can calibrate or try this rig. Its levels rest on the instruments' own calibration and on "
    "each side's stated losses. Give those as touchstone files, vouch for the input with "
    "[[measured_input]], and leave out [calibration]."
)
_NO_LEVEL = {"address", "timeout_s", "visa", "model", "reset", "settle_s", "max_peak_dbm"}


def driver_of(role: str, table: Mapping[str, Any], file: SettingsFile) -> Any:
    """Return the driver of one table, less the keys that are the rig's own."""
    own = {
        "receiver": ("max_input_dbm",),
        "analyzer": ("max_input_dbm", *_METER_PATH),
        "power_meter": ("max_input_dbm", *_METER_PATH),
        "chamber": tuple(ChamberSettings.model_fields),
    }
    with error_context(role):
        not_its = {*own.get(role, ()), *STATED[role].model_fields}
        keys = {key: value for key, value in table.items() if key not in not_its}
        return make_driver(role, keys, rig_file=file)


def off_wait_s(*drivers: Any) -> float:
    """Return how long these drivers may need for all their attempts to turn off."""
    return WAIT_S + max((min(one.settings.timeout_s, 30) for one in drivers if one), default=0)


def hardware_rig(settings: RigSettings, file: SettingsFile, *, through: bool = False) -> Rig:
    """Return the rig. For a `through`, no calibration applies and the amplifier stays off."""
    if settings.amplifier.lo_hz is not None and (through or settings.calibration):
        raise InputError(_NO_THROUGH)
    drivers = {role: driver_of(role, table, file) for role, table in settings.rf_tables().items()}
    supply = None if settings.supply is None else driver_of("supply", settings.supply, file)
    source, chain = drivers["source"], _chain(settings, drivers, file)
    stated, wait_s = settings.amplifier, off_wait_s(source, supply)
    assert None not in (stated.gain_db, stated.saturated_dbm) and stated.max_input_dbm is not None
    levels = stated.levels(stated.gain_db or 0.0, stated.saturated_dbm or 0.0)
    watch = RampMonitor(
        levels,
        stated.max_input_dbm,
        stated.ramp_step_db,
        stated.gain_tolerance_db,
        stated.max_compression_db,
        stated.max_gain_db,
        Agreement(stated.witness_tolerance_db, stated.gain_tolerance_db),
        stated.accept_blind_start,
    )
    power = DcPower(stated.power, supply, settings.rail, warm_up_s=stated.warm_up_s, wait_s=wait_s)
    if stated.power == "supply":
        check_supply(supply, settings.rail)
    chamber, certificates = _chamber(settings, file), certificates_of(settings)
    warnings: list[str] = []
    conditions = _conditions(settings, chain)
    if through:
        # The calibration judges the through's own gain, to say what is wrong with it.
        cable = Levels(0.0, None, levels.saturated_dbm)
        watch = replace(watch, levels=cable, gain_tolerance_db=200.0, max_compression_db=3.0)
        # A cable's output is faint, and an amplifier that is still there would be heard.
        watch = replace(watch, max_gain_db=None, accept_blind_start=True, accept_disagreement=True)
        power, chamber = DcPower(), None
    elif settings.calibration is not None:
        with error_context("calibration"):
            calibration = _calibration(settings, file, fingerprint(drivers, chain))
        conditions["Calibration"] = calibration.describe()
        if calibration.age_days > (days := settings.calibration.valid_days):
            warnings.append(
                f"The calibration is {calibration.age_days:.0f} days old, past its valid_days of "
                f"{days:g}, so levels are marked as nominal. Run 'ampbench calibrate' again."
            )
            conditions["Calibration"] += "; expired"
        apart_db = 0.0 if chain.main_reader in chain.nominal else calibration.unexamined_db
        if apart_db > stated.witness_tolerance_db:
            warnings.append(
                f"The calibration's reference and the {chain.branches[chain.main_reader].name} "
                f"were {apart_db:.1f} dB apart, and nobody accepted that, so levels are marked as "
                "nominal. Check the losses after the amplifier, and run 'ampbench calibrate' again."
            )
        if warnings:
            calibration = calibration.model_copy(update={"reference": "none"})
        chain = replace(chain, calibration=calibration)
    if not through:
        chain = with_measured_input(settings, chain)
    warnings += overdue(certificates, date.today())
    ways = {_loss_of(each.stages) for each in chain.branches.values()}
    if chain.after and _loss_of(chain.after) not in ways:
        warnings.append(
            "No instrument stands behind the [[after]] stages, so their loss is not counted. An "
            "instrument's own loss_db or touchstone is all the way from the amplifier's output."
        )
    about = About(settings.emulated, stated.frequency_hz, conditions, file, True, (*warnings,))
    rig = Rig(
        source,
        drivers.get("receiver"),
        levels=levels,
        ratings=stated.ratings(),
        about=replace(about, cool_down_s=stated.cool_down_s, certificates=certificates),
        chain=chain,
        meter=drivers.get("power_meter"),
        analyzer=drivers.get("analyzer"),
        power=power,
        chamber=chamber,
        watch=watch,
        wait_s=wait_s,
    )
    if not through and (vouched := vouchers(rig)):
        conditions |= vouched.conditions(chain)
    return rig


def _loss_of(stages: tuple[PathStage, ...]) -> tuple[str, ...]:
    return tuple(stage.size for stage in stages)


def _chain(settings: RigSettings, drivers: Mapping[str, Any], file: SettingsFile) -> Chain:
    tables, after = settings.rf_tables(), _stages("after", settings.after, file)
    address = {role: driver.settings.address for role, driver in drivers.items()}
    if address["source"] == address.get("receiver"):
        with error_context("receiver.address"):
            drivers["receiver"].check_shared()
    before = _stages("before", settings.before, file)
    to_analyzer = _own_path("analyzer", "analyzer's path", settings.analyzer, file) or after
    to_meter = _own_path("power_meter", "sensor's coupler", settings.power_meter, file)
    readers = [role for role in drivers if role != "source"]
    if readers == ["power_meter"]:
        to_meter = to_meter or after
    if "power_meter" in readers and not to_meter:
        raise InputError(
            "power_meter: Give the loss from the amplifier's output to the sensor, as loss_db or "
            "touchstone."
        )
    rated = {role: _rated(role, drivers[role].limits, tables[role]) for role in readers}
    # An analyzer and a sensor give nothing but dBm, so they have no nominal scale.
    scaled = drivers.keys() & {"source", "receiver"}
    return Chain(
        before,
        after,
        to_meter,
        drivers["source"].limits,
        rated.get("receiver"),
        rated.get("power_meter"),
        nominal=frozenset(role for role in scaled if not drivers[role].calibrated),
        analyzer=rated.get("analyzer"),
        to_analyzer=to_analyzer,
        analyzer_is_receiver="analyzer" in address
        and address["analyzer"] == address.get("receiver"),
        lo_hz=settings.amplifier.lo_hz,
        inverted=settings.amplifier.inverted,
        accuracy=accuracy_of(settings),
    )


def _chamber(settings: RigSettings, file: SettingsFile) -> ChamberControl | None:
    rated = chamber_settings(settings.chamber, driven=True)
    if settings.chamber is None or rated is None:
        return None
    driver = driver_of("chamber", settings.chamber, file)
    return ChamberControl(driver, rated, wait_s=off_wait_s(driver), emulated=settings.emulated)


def fingerprint(drivers: Mapping[str, Any], chain: Chain) -> dict[str, Any]:
    """Return all that decides a level, and nothing else: no address, and no amplifier."""

    def marks(stages: tuple[PathStage, ...]) -> list[Any]:
        return [
            {"gain_db": stage.s21.digest if stage.s21 else stage.flat_db}
            | stage.settings.model_dump(
                include={"lo_hz", "converts", "inverted"}, exclude_none=True
            )
            for stage in stages
        ]

    found = {
        role: drivers[role].settings.model_dump(mode="json", exclude=_NO_LEVEL, exclude_none=True)
        for role in ("source", chain.main_reader)
    }
    found["before"] = marks(chain.before)
    found["after"] = marks(chain.branches[chain.main_reader].stages)
    return dict(json.loads(json.dumps(found)))


def _calibration(settings: RigSettings, file: SettingsFile, rig: dict[str, Any]) -> Calibration:
    assert settings.calibration is not None
    try:
        path = file.find(settings.calibration.file)
    except InputError as error:
        raise InputError(f"{error} To make it, run 'ampbench calibrate' on this rig.") from None
    if path is None:
        raise InputError("file: give the name of a file, such as calibration.json.")
    calibration = load_calibration(path)
    with error_context(path):
        calibration.check_rig(rig)
    return calibration


def _stages(side: str, tables: list[StageSettings], file: SettingsFile) -> tuple[PathStage, ...]:
    stages = []
    for n, table in enumerate(tables, 1):
        with error_context(place := f"{side}[{n}]"):
            stages.append(PathStage.of(place, table, file))
    return tuple(stages)


def _own_path(
    role: str, name: str, table: Mapping[str, Any] | None, file: SettingsFile
) -> tuple[PathStage, ...]:
    """Return the way from the amplifier's output that an instrument's own table states, if any."""
    path = {key: value for key, value in (table or {}).items() if key in _METER_PATH}
    uncertain = own_path_keys(role, table or {})
    with error_context(role):
        if uncertain and not path:
            raise InputError(
                "uncertainty: its path_ keys belong to this table's loss_db or touchstone, and it "
                "has neither. State them in the [[after]] stages."
            )
        return (PathStage.of(name, checked(StageSettings, path | uncertain), file),) if path else ()


def _rated(role: str, limits: Limits, table: Mapping[str, Any]) -> Limits:
    if "max_input_dbm" in table:
        with error_context(f"{role}.max_input_dbm"):
            return replace(limits, max_input_dbm=to_number(table["max_input_dbm"], "_dbm"))
    if limits.max_input_dbm is None:
        raise InputError(f"{role}: its driver states no rating for the input. Add max_input_dbm.")
    return limits


def _conversion(chain: Chain) -> str:
    if chain.lo_hz is None:
        return ""
    sense = "less the input, which inverts the spectrum" if chain.inverted else "plus the input"
    return f"its output is an LO of {hz(chain.lo_hz)} {sense}"


def _conditions(settings: RigSettings, chain: Chain) -> dict[str, str]:
    main, uncalibrated = chain.branches[chain.main_reader], "none: nominal"
    if chain.own_scales:
        uncalibrated = "the instruments' own, with the stated losses"
    chamber = chamber_settings(settings.chamber, driven=True)
    shown = {
        "Instruments": "emulated, round a simulated amplifier" * settings.emulated,
        "Before the amplifier": "; ".join(stage.describe() for stage in chain.before),
        "Up-converter": _conversion(chain),
        "After the amplifier": "; ".join(stage.describe() for stage in main.stages),
        "Output read by": _READ_BY.get(chain.main_reader, ""),
        **described(settings.rail, chamber, real_time=not settings.emulated),
        "Switched by": {"supply": "the supply", "operator": "the operator"}.get(
            settings.amplifier.power, ""
        ),
        "Calibration": uncalibrated,
    }
    return {label: text for label, text in shown.items() if text}
