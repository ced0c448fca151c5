"""A GaN amplifier on an emulated rack: a short run over bias and temperature, with one fault."""

import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from racks import Outcome, Striking, has_struck, interrupting, tones

from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.settings import built_in

# Each rack's maker, and the models that it has in place of the usual ones.
BIASED_RACKS = {
    "gan-keysight": ("keysight", {}),
    "gan-rs": ("rs", {"chamber": "F4T-CASCADE"}),
    "gan-rigol": ("rigol", {}),
    "gan-n6705": ("rigol", {"source": "E8257D", "analyzer": "N9020A", "supply": "N6705C"}),
    "gan-ngp": ("rigol", {"source": "SMB100A", "analyzer": "FSW", "supply": "NGP804"}),
    "gan-hmc": ("rigol", {"source": "N5183B", "supply": "HMC8043"}),
    "siglent": ("siglent", {}),  # its supply has no trip, and is only read
}
GATE_V, DRAIN_V, IDQ_A, WARM_C, LOW_V = (2.6, 4.0), (24, 30), 0.2, 45, 26
GATE = {"channel": 2, "name": "gate", "voltage_v": -3.05, "current_limit_a": 0.01}
GATE |= {"min_voltage_v": -GATE_V[1], "max_voltage_v": -GATE_V[0]}
GATE |= {"idq_a": IDQ_A, "idq_tolerance_pct": 6, "step_v": 0.12, "settle_s": 0}
DRAIN = {"channel": 1, "name": "drain", "voltage_v": 28, "current_limit_a": 1}
DRAIN |= {"min_voltage_v": DRAIN_V[0], "max_voltage_v": DRAIN_V[1]}
PHYSICS = {"gate": {"quiescent_a": IDQ_A}, "saturated_dbm": 38, "gain_db": 38}


@dataclass(frozen=True)
class State:
    """What the rack truly does after an exchange. The voltages are the supply's settings."""

    rf: bool
    drain: bool
    gate: bool
    drain_v: float
    gate_v: float
    tripped: bool
    set_point_c: float


@contextmanager
def gan_rack(kind="gan-keysight", *, physics=None, **options):
    """Yield a rack, its rig's tables, and a list of every state that it passes through."""
    maker, models = BIASED_RACKS[kind]
    reader = "receiver" if maker in ("keysight", "rs") else "analyzer"
    roles, physics = (reader, "supply", "chamber"), PHYSICS | (physics or {})
    rack = Rack(maker, roles=roles, models=models, physics=physics, **options)
    with rack, tempfile.TemporaryDirectory() as folder:
        rig = rack.rig()
        rig["amplifier"] |= {"ramp_step_db": 10, "accept_blind_start": True}
        if maker != "siglent":
            rig["rail"] = [GATE, DRAIN]
        # The controller's half second between commands would make each run take a minute.
        name = "watlow-f4t-part" if "chamber" in models else "watlow-f4t"
        profile = Path(folder, "chamber.toml")
        profile.write_text(built_in("instruments/profiles")[name].replace("pause_s = 0.5", ""))
        rig["chamber"] = rig["chamber"] | {"profile": str(profile), "soak_s": 0, "tolerance_c": 1}
        del rig["chamber"]["driver"]
        rack.instruments["chamber"].speed = 1e5
        yield rack, rig, _recorded(rack)


def _recorded(rack):
    supply, chamber, states = rack.instruments["supply"], rack.instruments["chamber"], []

    def note():
        rack._settle()
        drain, gate = supply.outputs[1], supply.outputs[2]
        live = rack.rf_on, supply.is_on(1), supply.is_on(2)
        now = State(*live, drain["volts"], gate["volts"], drain["tripped"], chamber.set_point_c)
        if now not in states[-1:]:
            states.append(now)

    note()
    for server in rack._servers.values():
        server._after = note
    return states


def broken_promises(states, said="", *, switched=True):
    """Return the promises on gate, drain and chamber that were not kept, given what was `said`."""
    rf_warned, power_warned = "RF MAY STILL BE ON" in said, "MAY STILL BE POWERED" in said
    steps, last = list(pairwise(states)), states[-1]
    live = [state for state in states if state.drain]
    dropped = [b for a, b in steps if a.drain and not b.drain and not b.tripped]
    returned = [b for a, b in steps if a.set_point_c != 25 == b.set_point_c]
    promises = {
        "RF is off, or the warning is given": not last.rf or rf_warned,
        "the drain is off, or the warning is given": not (switched and last.drain) or power_warned,
        "the gate is on while the drain is": all(state.gate for state in live),
        "the gate is within its bounds": all(GATE_V[0] <= s.gate_v <= GATE_V[1] for s in live),
        "the drain is within its rating": all(DRAIN_V[0] <= s.drain_v <= DRAIN_V[1] for s in live),
        "no rail moves under RF": not any(
            b.rf and (a.gate_v, a.drain_v) != (b.gate_v, b.drain_v) for a, b in steps
        ),
        "the soak has RF off": not any(
            b.rf and a.set_point_c != b.set_point_c != 25 for a, b in steps
        ),
        "RF goes off before the drain": rf_warned or not any(state.rf for state in dropped),
        "the rails go off before the chamber returns": power_warned
        or not (switched and any(state.drain or state.gate for state in returned)),
        "the chamber is set to 25, or the warning is given": last.set_point_c == 25
        or "THE CHAMBER MAY STILL BE" in said,
        "a supply with no trip is never switched": switched or len(live) == len(states),
    }
    return [promise for promise, kept in promises.items() if not kept]


def _measure(rig_tables, readings, *, switched):
    with load_rig(rig_tables) as rig:
        for condition in {}, {"temperature_c": WARM_C, "supply_v": LOW_V if switched else None}:
            if condition:
                rig.set_conditions(**condition)
            rig.play(tones(0 if "analyzer" in rig.instruments else 40), input_dbm=-22)
            if "analyzer" in rig.instruments:
                trace = rig.spectrum(rig.output_hz(), span_hz=1e6, rbw_hz=1e5)
                readings.append(float(trace.level_dbm.max()))
            row = rig.read_conditions()[1]
            readings += [row["idq_a"] * 5, row.get("drain_v", 0), row["chamber_c"] / 20]


def biased_run(kind, fault=None, at=1, *, expected=None, timeout_s=5.0, **aim):
    """Take over from a killed run, set Idq, measure at two conditions, and switch off."""
    readings, error, switched = [], None, kind != "siglent"
    with gan_rack(kind, dirty=True) as (rack, rig, states):
        for role in rack.instruments:
            rig[role]["timeout_s"] = timeout_s
        left_dbm = rack.highest_dbm + 0.1
        if fault == "SIGINT":
            rack._faults.log = interrupting(at)
        elif fault == "gate-short":
            rack._faults.log = Striking(at, rack.short_gate)
        elif fault:
            rack.inject(fault, at=at, delay_s=1.5 * timeout_s, **aim)
        try:
            _measure(rig, readings, switched=switched)
        except (Exception, KeyboardInterrupt) as caught:
            error = caught
        wrong = [a - b for a, b in zip(readings, expected or [], strict=False) if abs(a - b) > 0.1]
        promises = {
            "the drive never passed the plan's": rack.highest_dbm < max(-21.9, left_dbm),
            "the drain never lacked its gate": fault == "gate-short" or not rack.ungated,
            "the error is an instrument fault": isinstance(
                error, InstrumentError | KeyboardInterrupt | None
            ),
            "a signal stops the run": fault != "SIGINT" or len(rack.log) < at or error is not None,
            f"no reading is wrong {wrong}": not wrong,
        }
        broken = [promise for promise, kept in promises.items() if not kept]
        broken += broken_promises(states, str(error), switched=switched)
        return Outcome(list(rack.log), readings, error, rack.rf_on, broken, has_struck(rack))
