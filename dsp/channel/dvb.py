"""The reference transponder of DVB-S2 and S2X. Each table in dvb.json names its source."""

import json
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from ..errors import InputError
from .amplifiers import Tabulated
from .filters import Filter
from .impairments import PhaseNoiseMask

TRANSPONDER_HZ = 36e6


@cache
def _tables() -> Any:
    return json.loads(resources.files(__package__).joinpath("dvb.json").read_text("utf-8"))


def dvb_names(group: str) -> list[str]:
    """Return the names of the "tubes", "filters" or "phase_noise" masks."""
    return list(_tables()[group])


def _table(group: str, name: str) -> Any:
    if name.lower() not in dvb_names(group):
        raise InputError(f"There is no {name!r}. Choose one of: {', '.join(dvb_names(group))}.")
    return _tables()[group][name.lower()]


def dvb_tube(name: str) -> Tabulated:
    """Return "dvb-ka" (not linearised), or "dvb-ku", "dvb-s2x" or "dvb-ltwta2" (linearised)."""
    table = _table("tubes", name)
    return Tabulated(table["ibo_db"], table["obo_db"], table["phase_deg"])


def dvb_filter(name: str, *, bandwidth_hz: float = TRANSPONDER_HZ) -> Filter:
    """Return the "imux" or "omux", stretched from 36 MHz to `bandwidth_hz`."""
    table, stretch = _table("filters", name), bandwidth_hz / TRANSPONDER_HZ
    gain_db, delay_ns = np.array(table["gain_db"]), np.array(table["delay_ns"])
    spans = table["gain_span_mhz"], table["delay_span_mhz"]
    offset_mhz = np.linspace(spans[0][0], spans[0][1], gain_db.size)
    drawn_mhz = np.linspace(spans[1][0], spans[1][1], delay_ns.size)
    delay_s = np.interp(offset_mhz, drawn_mhz, delay_ns) * 1e-9
    return Filter(offset_mhz * 1e6 * stretch, gain_db, delay_s / stretch)


def dvb_mask(name: str) -> PhaseNoiseMask:
    """Return a phase-noise mask, such as "dvb-s2-typical"."""
    table = _table("phase_noise", name)
    return PhaseNoiseMask(table["offset_hz"], table["dbc_hz"])
