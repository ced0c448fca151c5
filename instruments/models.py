"""The files that hold an amplifier's curves, a phase-noise mask or a predistorter."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..dsp.arrays import Reals
from ..dsp.channel import PhaseNoiseMask, Tabulated
from ..dsp.errors import InputError
from ..dsp.predistort import StaticPredistorter
from .formats.files import PathLike, check_version, write_text
from .formats.table import Table, read_table
from .formats.text import read_json
from .settings import blame

_PREDISTORTER, _VERSION = "ampbench-predistorter", 1
_PHASE = ("phase_deg", "phase", "phase_degrees", "am_pm_deg", "am_pm", "phase_shift_deg")
_INPUT = ("input_dbm", "pin_dbm", "pin", "input_power_dbm", "in_dbm")
_OUTPUT = ("output_dbm", "pout_dbm", "pout", "output_power_dbm", "out_dbm")


def load_curve(path: PathLike) -> tuple[Tabulated, dict[str, float]]:
    """Read AM/AM and AM/PM, as back-offs or in dBm. Levels in dBm give gain and saturation too."""
    table = read_table(path)
    levels: dict[str, float] = {}
    if table.find("ibo_db", "ibo") is not None:
        used = [table.find("ibo_db", "ibo"), table.find("obo_db", "obo")]
        ibo, obo = table.column("ibo_db", "ibo"), table.column("obo_db", "obo")
        if obo[np.abs(obo).argmax()] < 0:  # written as levels below saturation
            obo = -obo
        if ibo[obo.argmax()] < ibo[obo.argmin()]:
            ibo = -ibo
    elif table.find(*_INPUT) is not None:
        used = [table.find(*_INPUT), table.find(*_OUTPUT)]
        into, out = table.column(*_INPUT), table.column(*_OUTPUT)
        ibo, obo = into[out == out.max()].min() - into, out.max() - out
        levels = {"gain_db": float((out - into)[into.argmin()]), "saturated_dbm": float(out.max())}
    else:
        raise InputError(
            f"{path} has no column ibo_db or input_dbm. Head its columns ibo_db, obo_db, phase_deg "
            "or input_dbm, output_dbm, phase_deg."
        )
    phase = _phase_deg(table, used)
    with blame(path):
        return Tabulated(ibo, obo, phase), levels


def _phase_deg(table: Table, used: list[int | None]) -> Reals:
    if table.find(*_PHASE) is not None:
        return table.column(*_PHASE)
    if table.find("phase_rad") is not None:
        return np.degrees(table.column("phase_rad"))
    if others := [name or "(no heading)" for k, name in enumerate(table.names) if k not in used]:
        raise InputError(
            f"{table.path} has no column phase_deg, but has {', '.join(others):.100}. Rename the "
            "phase, or keep only the two levels for an amplifier without AM/PM."
        )
    return np.zeros(len(table.values))


def load_mask(path: PathLike) -> PhaseNoiseMask:
    """Read a phase-noise mask: offset_hz and dbc_hz."""
    table = read_table(path)
    offset = table.column("offset_hz", "frequency_hz", "offset") if table.names else table.column(0)
    level = table.column("dbc_hz", "level_dbc_hz", "level") if table.names else table.column(1)
    with blame(path):
        return PhaseNoiseMask(offset, level)


def predistorter_file(predistorter: StaticPredistorter) -> dict[str, Any]:
    """Return a predistorter as its file holds it."""
    return {"format": _PREDISTORTER, "version": _VERSION, **predistorter.to_dict()}


def save_predistorter(path: PathLike, predistorter: StaticPredistorter) -> None:
    """Write a predistorter as JSON, with every digit, so that it plays again exactly."""
    write_text(path, json.dumps(predistorter_file(predistorter)) + "\n")


def load_predistorter(path: PathLike) -> StaticPredistorter:
    """Read a predistorter that `save_predistorter` or a run wrote."""
    plain = read_json(Path(path))
    if not isinstance(plain, dict) or plain.get("format") != _PREDISTORTER:
        raise InputError(f"{path} is no predistorter. Name a run's points/N/predistorter.json.")
    check_version(path, plain.get("version"), _VERSION)
    with blame(path):
        if plain.get("method") != "static":
            raise InputError(
                f"The method {plain.get('method')!r:.40} is unknown. Upgrade ampbench."
            )
        return StaticPredistorter.from_dict(plain)
