"""ampbench init"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from .common import Json, print_json, printable

_PLAN = """\
# A plan says what to measure. It runs unchanged on the simulator and on instruments.
title = "My amplifier against drive"
sequence = "sweep"             # or cw, gain, two-tone, npr, mask, max-output, ber, soak, datasheet

[signal]
constellation = "16apsk-3/4"   # a name such as qpsk or 64qam, or a file
symbol_rate_hz = "2 MBd"       # narrow enough for a Pluto
rolloff = 0.25
symbols = 8192
seed = 1
# frequency_hz = "2.4 GHz"     # by default, the rig's

[sweep]                        # every combination is measured
obo_db = [12, 9, 6]            # levelled; or output_dbm, ibo_db or input_dbm
# predistortion = ["none", "static"]
# esn0_db = [20, 30]           # noise, added in software

[limits]
evm_rms_pct = { max = 8, where = { obo_db = 6 } }

# [store]
# captures = true              # keep each capture as SigMF
"""

_SIMULATOR = """\
# A rig says what is on the table. For real instruments: ampbench init --rig KIND
[simulator]
amplifier = "dvb-ka"           # dvb-ku, saleh, rapp, soft-limiter, linear, or a curve or model file
# filters = "dvb"              # a transponder's IMUX and OMUX
# noise_dbm_hz = -90

[amplifier]
gain_db = 30                   # small-signal
saturated_dbm = 30
# max_input_dbm = 8            # the guard's ratings, mean and peak
# max_peak_input_dbm = 16
"""

_PLUTO = """\
[source]
driver = "pluto"
address = ""                   # ip:HOST, also over its USB cable; nothing is searched for
full_scale_dbm = 7             # a full-scale tone at 0 dB of gain; nominal until calibrated

[receiver]
driver = "pluto"
address = ""                   # the same unit, or a second one
"""

_VISA = """\
[source]
driver = "{rack}"
address = ""                   # TCPIP::HOST::5025::SOCKET; nothing is searched for
# bandwidth_hz = "160 MHz"     # that of its option
# visa = "@ivi"                # the vendor's VISA in place of pyvisa-py

[receiver]
driver = "{rack}"
address = ""
# bandwidth_hz = "160 MHz"
"""

_CW_PLAN = """\
# A plan says what to measure. It runs unchanged on the simulator and on instruments.
title = "My amplifier against drive"
sequence = "cw"                # one tone, which is all that a CW generator sends

[sweep]                        # every combination is measured
input_dbm = { start = -30, stop = -10, step = 2 }
"""

_SCALAR = """\
[source]                       # a CW generator
driver = "{rack}"
address = ""                   # TCPIP::HOST::{port}::SOCKET; nothing is searched for
# model = "{source}"           # a plan is then checked against this model's ranges
# profile = "mine.toml"        # in place of driver, for an instrument of your own

[analyzer]                     # a swept analyzer
driver = "{rack}"
address = ""
"""

_TABLE = """\
# A rig says what is on the table. Fill in the addresses, the ratings and the stages; then run
# 'ampbench doctor' on this file, which tries each connection with RF off.

{instruments}
[amplifier]                    # the first five are needed: take them from the datasheet
# frequency_hz = "2.4 GHz"
# gain_db = 20                 # small-signal
# saturated_dbm = 10           # the most that it can put out
# max_input_dbm = -10          # mean
# max_peak_input_dbm = 0
# max_gain_db = 22             # its highest; any more gain is counted as drive
# saturated_input_dbm = -6     # for ibo_db; the plan 'cw' measures it
# back_off = "p1db"            # with p1db_dbm; or "rated", with rated_dbm: never saturated
# power = "supply"             # or "operator"; by default it is taken to be always on
# warm_up_s = 30

# [[before]]                   # each stage from the source to the amplifier, in order
# touchstone = "cable.s2p"     # or loss_db or gain_db; a stage may have ratings and an lo_hz

# [[after]]                    # each stage from the amplifier to the receiver, in order
# name = "pad"
# loss_db = 40
# max_input_dbm = 33

# [[measured_input]]           # your own meter at the amplifier's input vouches for [[before]]
# source_dbm = -30             # the source's level, with a tone
# input_dbm = -31.2            # what the meter read

# [power_meter]                # a second witness: a run compares it with the receiver
# driver = "rs"
# address = ""
# loss_db = 30                 # from the amplifier's output to the sensor

# [supply]                     # 'ampbench init --list' names the drivers of each table
# driver = "rs"
# address = ""

# [[rail]]                     # switched on in this order, and off in reverse
# channel = 1
# voltage_v = 5
# current_limit_a = 0.5        # the supply's own trip

# [chamber]
# driver = "watlow"
# address = ""
# min_c = -20                  # the ratings of all that is inside it
# max_c = 70

# [calibration]                # 'ampbench calibrate' writes it
# file = "calibration.json"
"""


def init(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where to write; by default, here.")
    ] = Path(),
    rig: Annotated[
        str,
        typer.Option(
            "--rig", metavar="KIND", help="simulator, pluto, keysight, rs, siglent or rigol."
        ),
    ] = "simulator",
    listed: Annotated[
        bool, typer.Option("--list", help="Write nothing; list the drivers and profiles by role.")
    ] = False,
    json: Json = False,
) -> None:
    """Write a commented plan.toml and rig.toml to start from. A file that exists is kept."""
    from ...dsp.errors import InputError, suggest
    from ...instruments.formats.files import write_text

    if listed:
        _list_drivers(json=json)
        return
    rigs = {"simulator": _SIMULATOR, "pluto": _TABLE.format(instruments=_PLUTO)}
    rigs |= {k: _TABLE.format(instruments=_VISA.format(rack=k)) for k in ("keysight", "rs")}
    scalar = {
        "siglent": _SCALAR.format(rack="siglent", port=5025, source="SSG3032X"),
        "rigol": _SCALAR.format(rack="rigol", port=5555, source="DSG830"),
    }
    rigs |= {name: _TABLE.format(instruments=text) for name, text in scalar.items()}
    if (kind := rig.strip().lower()) not in rigs:
        raise InputError(
            f"--rig: there is no {rig!r:.40}.{suggest(kind, rigs)} Choose {', '.join(rigs)}."
        )
    plan_path, rig_path = folder / "plan.toml", folder / "rig.toml"
    texts = {plan_path: _CW_PLAN if kind in scalar else _PLAN, rig_path: rigs[kind]}
    new = [path for path in texts if not path.exists()]
    if not new:
        raise InputError(f"{plan_path} and {rig_path} exist, and were kept. Name another folder.")
    for path in new:
        write_text(path, texts[path])
    if json:
        print_json({"plan": plan_path, "rig": rig_path, "written": new})
        return
    for path in texts:
        print(printable(f"Wrote {path}" if path in new else f"Kept {path}, which exists"))
    plan_name, rig_name = (shlex.quote(str(path)) for path in texts)
    steps = [] if kind == "simulator" else [f"ampbench doctor {rig_name}"]
    steps += [f"ampbench {verb} {plan_name} --rig {rig_name}" for verb in ("check", "run")]
    start = "Next:" if kind == "simulator" else f"Fill in {rig_path}, then:"
    print(printable("\n  ".join([f"\n{start}", *steps]) + " --out first-run"))


def _list_drivers(*, json: bool) -> None:
    from ...instruments.drivers.registry import ROLES, driver_names
    from ...instruments.drivers.scalar.catalogue import shipped

    drivers = {role: driver_names(role) for role in ROLES}
    if json:
        facts = {"role", "name", "source", "grade", "tried_on_hardware", "unverified"}
        profiles = {name: one.model_dump(include=facts) for name, one in shipped().items()}
        print_json({"drivers": drivers, "profiles": profiles})
        return
    for role, names in drivers.items():
        print(printable(f"[{role}]  {', '.join(names)}"))
        for name, one in shipped().items():
            if one.role == role:
                tried = "tried" if one.tried_on_hardware else "untried"
                print(f"  {name:<19}{one.name:<31}grade {one.grade}, {tried} on hardware")
