"""The controls as the page shows them."""

from ...dsp.quantities import quantity, with_prefix
from ...instruments.rig.rig import Rig
from ...reports.formatting import with_unit
from ...sequences.core.drive import Drive
from ...sequences.core.point import Row
from .setting import CheckedSetting, KeptPredistorter, Setting
from .start import Offer

_OTHER_DRIVE_DB = 0.25  # as for a run's own warning


def controls(checked: CheckedSetting, offer: Offer, kept: KeptPredistorter | None, rig: Rig) -> Row:
    """Return the present setting, and the choices for each control."""
    setting, levels = checked.setting, rig.levels
    known = {"ibo_db": levels.reference_input_dbm, "obo_db": levels.reference_output_dbm}
    keys = [
        key
        for key in ("ibo_db", "input_dbm", "obo_db", "output_dbm")
        if known.get(key, 0) is not None
    ]
    planned = checked.plan.sequence.planned_row(checked.point, rig)
    return {
        "drive_key": setting.drive.key,
        "drive": setting.drive.value,
        "drive_keys": [{"key": key, "label": quantity(key).axis} for key in keys],
        "levels": {key: planned.get(key) for key in keys},
        "carrier": with_prefix(setting.frequency_hz, digits=12) if setting.frequency_hz else "",
        "signal": setting.signal.name,
        "signals": [each.name for each in offer.signals],
        "fields": setting.signal.fields(checked.plan.sequence.settings),
        "predistorter": _predistorter(setting, kept),
    }


def _predistorter(setting: Setting, kept: KeptPredistorter | None) -> Row:
    kept = setting.predistorter or kept
    usable, switched_in = kept is not None and setting.suits(kept), setting.predistorter is not None
    stale = False
    if not setting.signal.modulated:
        text = "It needs a modulated signal."
    elif kept is None:
        text = "None has been trained."
    elif not usable:
        text = f"“{kept.name}” is for another signal or carrier. Train again."
    elif kept.drive is None:
        text = f"“{kept.name}”, from the plan."
    else:
        level = with_unit(kept.drive.key, kept.drive.value, exact=True)
        text = f"“{kept.name}”, trained at {quantity(kept.drive.key).phrase} {level}."
        if stale := not _same_level(kept.drive, setting.drive):
            text += " The drive has changed: train again."
    return {
        "trainable": setting.signal.modulated,
        "usable": usable,
        "in": switched_in,
        "stale": stale,
        "text": text,
    }


def _same_level(one: Drive, other: Drive) -> bool:
    return one.key == other.key and abs(one.value - other.value) <= _OTHER_DRIVE_DB
