"""From a rig file to a rig."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..dsp.errors import InputError
from .formats.files import PathLike
from .guard import Ratings
from .rig import About, Levels, Rig
from .settings import Decibels, Hertz, Settings, blame, built_in, checked, read_settings
from .simulator import simulate
from .simulator_settings import SimulatorSettings

DEFAULT_RIG = "dvb-ka"


class AmplifierSettings(Settings):
    frequency_hz: Hertz | None = None
    gain_db: Decibels | None = None
    saturated_dbm: Decibels | None = None
    max_input_dbm: Decibels | None = None
    max_peak_input_dbm: Decibels | None = None


class RigSettings(Settings):
    simulator: SimulatorSettings | None = None
    amplifier: AmplifierSettings = AmplifierSettings()


def load_rig(source: PathLike | Mapping[str, Any] = DEFAULT_RIG) -> Rig:
    """Return the rig that a TOML file, a built-in name or a table describes. Nothing is touched."""
    file = read_settings(source, "rig", built_in("instruments/rigs"))
    with blame(file.name):
        settings = checked(RigSettings, file.table)
        simulator, stated = settings.simulator, settings.amplifier
        if simulator is None:
            raise InputError("The rig does not say what is on the table. Add [simulator].")
        levels = stated.model_dump(include={"gain_db", "saturated_dbm"}, exclude_none=True)
        device = replace(simulator.transponder(file), **levels)
        generator, receiver = simulate(device, simulator.impairments(file))
    return Rig(
        generator,
        receiver,
        levels=Levels(device.gain_db, device.saturated_input_dbm, device.saturated_dbm),
        ratings=Ratings(stated.max_input_dbm, stated.max_peak_input_dbm),
        about=About(True, stated.frequency_hz, simulator.conditions(), file),
        feed=device.imux,
        reseed=receiver.reseed,
    )
