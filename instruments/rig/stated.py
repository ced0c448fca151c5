"""Gathering the uncertainties and certificates that a rig file states."""

from collections.abc import Mapping
from typing import Any

from ..path.accuracy import Accuracy, SourceUncertainty, SupplyUncertainty
from ..settings import checked, error_context
from .settings import RigSettings
from .traceability import STATED

_OF_THE_PATH = {
    "path_db": "uncertainty_db",
    "path_input_vswr": "input_vswr",
    "path_output_vswr": "output_vswr",
}


def _stated(role: str, table: Mapping[str, Any]) -> Any:
    model = STATED[role]
    with error_context(role):
        return checked(model, {key: table[key] for key in table if key in model.model_fields})


def _by_role(settings: RigSettings) -> dict[str, Any]:
    tables = {role: getattr(settings, role) for role in STATED}
    found = {role: _stated(role, table) for role, table in tables.items() if table is not None}
    if settings.reference_meter is not None:
        found["reference_meter"] = settings.reference_meter
    return found


def own_path_keys(role: str, table: Mapping[str, Any]) -> dict[str, float]:
    """Return the uncertainty of the way that a reader's own table gives, as a stage's keys."""
    uncertainty = _stated(role, table).uncertainty
    given = uncertainty.model_dump(exclude_none=True) if uncertainty else {}
    return {name: given[key] for key, name in _OF_THE_PATH.items() if key in given}


def accuracy_of(settings: RigSettings) -> Accuracy | None:
    """Return what a rig states of its accuracy, or None if it states nothing."""
    stated = {role: getattr(one, "uncertainty", None) for role, one in _by_role(settings).items()}
    stated = {role: uncertainty for role, uncertainty in stated.items() if uncertainty is not None}
    amplifier, calibration = settings.amplifier, settings.calibration
    through_db = calibration.uncertainty_db if calibration else None
    others = [amplifier.input_vswr, amplifier.output_vswr, through_db]
    for stage in *settings.before, *settings.after:
        others += [getattr(stage, key) for key in _OF_THE_PATH.values()]
    if not stated and all(value is None for value in others):
        return None
    uncertainties: dict[str, Any] = stated
    measured = [
        each.model_copy(update={"frequency_hz": each.frequency_hz or amplifier.frequency_hz})
        for each in settings.measured_input
        if each.read_by
    ]
    return Accuracy(
        source=uncertainties.pop("source", SourceUncertainty()),
        supply=uncertainties.pop("supply", SupplyUncertainty()),
        readers=uncertainties,
        input_vswr=amplifier.input_vswr,
        output_vswr=amplifier.output_vswr,
        through_db=through_db,
        measured=tuple(measured),
    )


def certificates_of(settings: RigSettings) -> dict[str, dict[str, str]]:
    """Return each stated certificate as text, by role. A reference meter's has its model too."""
    found = {
        role: one.certificate.model_dump(mode="json", exclude_none=True)
        for role, one in _by_role(settings).items()
        if one.certificate is not None
    }
    if meter := settings.reference_meter:
        found["reference_meter"] = found.get("reference_meter", {}) | {"model": meter.name}
    return found
