"""A whole emulated rack, and the rig file that describes it."""

import json
import math
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from ...dsp.channel import Amplifier
from ...dsp.errors import InputError
from ..formats.files import PathLike, write_text
from .amplifier import Stated, rack_amplifier
from .chamber import F4t
from .faults import Fault, Faults
from .hislip import Hislip
from .iiod import Iiod
from .models import MODELS, PLUTO, known, models_of
from .pluto import FULL_SCALE_DBM, Pluto
from .scalar_supplies import Spd
from .scpi import Instrument
from .server import HOST, Peer, Server
from .signal_path import SignalPath, decibels
from .supplies import EmulatedSupply, Hmp
from .vxi11 import Vxi11

_ADDRESSES = {
    "socket": "TCPIP::{host}::{port}::SOCKET",
    "vxi11": "TCPIP::{host},{port}::inst0::INSTR",
    "hislip": "TCPIP::{host}::hislip0,{port}::INSTR",
}
_FREQUENCY_HZ, _SCALAR_FREQUENCY_HZ = 2.4e9, 900e6  # a 3.2 GHz analyzer sees a third harmonic
_SECOND_CLOCK_PPM = 12.0
# A Pluto cannot saturate the amplifier unaided, so a gain stage follows it.
_PLUTO_BEFORE_DB, _BEFORE_DB = 15.0, -1.0
_MOST_UNAIDED_DBM = 8.0  # an amplifier that needs more to saturate gets that much more gain
_CHAMBER = {"min_c": -55, "max_c": 125, "soak_s": 0.3}
_ORDER = (
    *("source", "receiver", "analyzer", "amplifier", "before", "after"),
    *("power_meter", "supply", "rail", "chamber"),
)


class Rack:
    """A generator, an analyzer, a power sensor and a supply round the simulated amplifier.

    It serves from threads while inside a `with` block. `receiver` names a receiver apart from the
    source: another vendor's, or a second Pluto with its own clock. The amplifier runs from the
    supply's output 1, which starts on unless `powered` is false. `dirty` starts each instrument as
    a careless program might leave it, with RF on. `level_error_db` is the source's true level less
    its stated one, for a calibration to find. `protocol` carries SCPI: "socket", "vxi11" or
    "hislip".

    `roles` names the instruments to serve, where they are not the rack's usual ones, and `models`
    puts another model in a role. `amplifier` is a curve, or a simulated rig whose amplifier, rails
    and chamber are taken. `physics` has the keys of docs/emulators.md.
    """

    def __init__(
        self,
        kind: str,
        *,
        receiver: str | None = None,
        amplifier: Amplifier | PathLike | Mapping[str, Any] | None = None,
        powered: bool = True,
        dirty: bool = False,
        level_error_db: float = 0.0,
        seed: int = 0,
        protocol: str = "socket",
        roles: Iterable[str] | None = None,
        models: Mapping[str, str] | None = None,
        physics: Mapping[str, Any] | None = None,
    ) -> None:
        self._protocol = known("protocol", protocol.lower().replace("-", ""), _ADDRESSES)
        own = models_of(kind)
        frequency_hz = _FREQUENCY_HZ if "receiver" in own else _SCALAR_FREQUENCY_HZ
        self._amplifier = rack_amplifier(amplifier, physics or {}, frequency_hz)
        self._models = _chosen(own, receiver, roles, models or {}, self._amplifier.stated)
        before_db = _PLUTO_BEFORE_DB if self._models["source"] == PLUTO else _BEFORE_DB
        short_db = self._amplifier.device.stated.saturated_input_dbm - _MOST_UNAIDED_DBM
        before_db += max(math.ceil(short_db), 0)
        self._table = table = SignalPath(self._amplifier, before_db, seed)
        self._faults, self._lock = Faults(table), threading.RLock()
        self._servers: dict[str, Server] = {}
        self.instruments: dict[str, Any] = {}
        for role, model in self._models.items():
            if model != PLUTO:
                self.instruments[role] = MODELS[role][model].make(table)
            elif role == "source":
                self.instruments[role] = Pluto(table, transmits=True)
            elif receiver:
                self.instruments[role] = Pluto(table, transmits=False, clock_ppm=_SECOND_CLOCK_PPM)
        self._source = self.instruments["source"]
        # An amplifier has a supply, whether or not a program can reach it.
        self._supply: EmulatedSupply = self.instruments.get("supply") or Hmp(table)
        self._chamber: F4t | None = self.instruments.get("chamber")
        table.emit, table.level_error_db = self._source.emit, level_error_db
        if powered:
            self._supply.power_up()
        for instrument in self.instruments.values() if dirty else ():
            instrument.leave_dirty()
        self._settle()

    def __enter__(self) -> Self:
        for role, instrument in self.instruments.items():
            peer = self._front(instrument)
            self._servers[role] = Server(role, peer, self._faults, self._lock, self._settle)
        return self

    def __exit__(self, *_: object) -> None:
        for server in self._servers.values():
            server.stop()

    def table(self, role: str) -> dict[str, Any]:
        """Return the driver and the address of one role, such as "source", as a rig has them."""
        model = self._models[known("role on this rack", role, self._models)]
        port = self._servers.get(role, self._servers["source"]).port
        if model != PLUTO:
            address = _ADDRESSES[self._protocol].format(host=HOST, port=port)
            return {"driver": MODELS[role][model].driver, "address": address}
        scale = {"full_scale_dbm": FULL_SCALE_DBM} if role == "source" else {}
        return {"driver": "pluto", "address": f"ip:{HOST}:{port}", **scale}

    def rig(self) -> dict[str, Any]:
        """Return the tables of a rig file, with the pad's loss at the carrier."""
        amplifier, before_db = self._amplifier, self._table.before_db
        tables: dict[str, Any] = {role: self.table(role) for role in self._models}
        tables |= {
            "amplifier": amplifier.table(),
            "before": [{"gain_db": before_db} if before_db > 0 else {"loss_db": -before_db}],
            "after": [{"loss_db": amplifier.pad_db}],
        }
        if "power_meter" in tables:
            tables["power_meter"]["loss_db"] = amplifier.pad_db
        tables["amplifier"].pop("power", None)
        if "supply" in tables:
            tables["rail"] = amplifier.rails(switched=not isinstance(self._supply, Spd))
            if any("current_limit_a" in rail for rail in tables["rail"]):
                tables["amplifier"]["power"] = "supply"
        if "chamber" in tables:
            stated = amplifier.stated.chamber if amplifier.stated else None
            tables["chamber"] |= _CHAMBER | (stated or {}) | {"soak_s": _CHAMBER["soak_s"]}
        return {"emulated": True} | {name: tables[name] for name in _ORDER if name in tables}

    def rig_text(self) -> str:
        """Return `rig` as TOML."""
        return _toml(self.rig())

    def write_rig(self, path: PathLike) -> dict[str, Any]:
        """Write a rig file and return its tables. A sloping pad goes beside it, as Touchstone."""
        tables, path = self.rig(), Path(path)
        if self._amplifier.physics.pad_db_per_ghz:
            pad = path.with_suffix(".pad.s2p")
            write_text(pad, self._amplifier.pad_touchstone())
            tables["after"] = [{"touchstone": pad.name}]
        write_text(path, _toml(tables))
        return tables

    def inject(
        self,
        kind: str,
        *,
        at: int = 1,
        role: str | None = None,
        match: str = "",
        times: float = 1,
        delay_s: float = 10.0,
        part: int | None = None,
    ) -> None:
        """Make an exchange fail: the `at`th from now, or the first after it that fits.

        `role` and `match` (a regular expression on the command) narrow the choice. `times` may be
        `math.inf`. `delay_s` is how late a "late" reply comes, and how long a "trickle" lasts.
        With `part`, "refuse" or "ignore" meets only that command of a line, counted from 1.
        """
        with self._lock:
            fault = Fault(kind.lower(), len(self.log) + at, role, match, times, delay_s, part)
            self._faults.waiting.append(fault)

    def heal(self) -> None:
        """Withdraw every fault."""
        with self._lock:
            self._faults.heal()

    def bypass(self, through: bool = True) -> None:
        """Put a through cable in the amplifier's place, or take it out again."""
        self._table.through = through

    def short_gate(self) -> None:
        """Short the supply's output 2, as a failed gate would, until `heal`."""
        with self._lock:
            self._table.gate_shorted = True
            self._settle()

    def supply_on(self, channel: int = 1) -> bool:
        """Say whether an output of the supply is live."""
        return self._supply.is_on(channel)

    @property
    def log(self) -> list[tuple[str, str]]:
        """The role and command of every exchange so far."""
        return self._faults.log

    @property
    def faults_fired(self) -> int:
        """How many injected faults have struck."""
        return self._faults.fired

    @property
    def rf_on(self) -> bool:
        """Whether the source truly sends a signal, whatever any driver believes."""
        with self._lock:
            return bool(self._source.playing)

    @property
    def input_dbm(self) -> float:
        """The true mean power at the amplifier's input now."""
        with self._lock:
            return self._table.input_dbm(self._source.emit())

    @property
    def output_dbm(self) -> float:
        """The true mean power at the amplifier's output now."""
        with self._lock:
            return decibels(self._table.output_mw())

    @property
    def highest_dbm(self) -> float:
        """The highest mean power that ever reached the amplifier, bursts and leaks included."""
        return self._table.highest_dbm

    @property
    def highest_peak_dbm(self) -> float:
        """The highest envelope peak that ever reached the amplifier."""
        return self._table.highest_peak_dbm

    @property
    def highest_pulse_dbm(self) -> float:
        """The highest power within a pulse, or mean of any other signal, that ever reached it."""
        return self._table.highest_pulse_dbm

    @property
    def ungated(self) -> bool:
        """Whether the drain of an amplifier with a gate was ever live with the gate at 0 V."""
        return bool(self._supply.ungated)

    @property
    def uploads(self) -> int:
        """How many waveforms the source was sent."""
        return self._table.uploads

    @property
    def bursts(self) -> int:
        """How many of a Pluto's calibration tones went into the powered amplifier."""
        return self._table.bursts

    def _front(self, instrument: Instrument | Pluto) -> Peer:
        if isinstance(instrument, Pluto):
            return Iiod(instrument)
        if self._protocol == "socket":
            return instrument
        return Vxi11(instrument) if self._protocol == "vxi11" else Hislip(instrument)

    def _settle(self) -> None:
        self._table.note(self._source.emit())
        if self._chamber:
            self._chamber.settle()
        self._supply.settle()


def _chosen(
    own: dict[str, str],
    receiver: str | None,
    roles: Iterable[str] | None,
    models: Mapping[str, str],
    stated: Stated | None,
) -> dict[str, str]:
    """Return the model in each role that is served, given the rack's `own`."""
    others = {}
    if receiver:  # a scalar maker's receiver is its swept analyzer
        theirs = models_of(receiver)
        role = "receiver" if "receiver" in theirs else "analyzer"
        others[role] = theirs[role]
    for role, model in models.items():
        others[role] = known(f"{role} model", model.upper(), MODELS[known("role", role, MODELS)])
    if roles is None:
        roles = ["receiver" if "receiver" in own else "analyzer", "power_meter", "supply"]
        if stated:
            roles += ["analyzer", "chamber"] if stated.chamber else ["analyzer"]
    wanted = {"source", *others, *(known("role", role, MODELS) for role in roles)}
    if missing := wanted - own.keys() - others.keys():
        raise InputError(f"This rack has no {missing.pop()}. Name another maker's.")
    chosen = own | others
    return {role: chosen[role] for role in MODELS if role in wanted}


def _toml(rig: Mapping[str, Any]) -> str:
    lines = ["# These answer only while their emulator runs.", "emulated = true"]
    for name, tables in list(rig.items())[1:]:
        for table in tables if isinstance(tables, list) else [tables]:
            lines += ["", f"[[{name}]]" if isinstance(tables, list) else f"[{name}]"]
            lines += [f"{key} = {json.dumps(value)}" for key, value in table.items()]
    return "\n".join([*lines, ""])
