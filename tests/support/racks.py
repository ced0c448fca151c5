"""Emulated racks for tests, and a short run with one fault in it."""

import io
import json
import math
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np

from ampbench.bench.cli import main
from ampbench.dsp.waveform import Waveform
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.drivers import make_driver
from ampbench.instruments.emulators import Rack

RACKS = ("pluto", "keysight", "rs")
PROTOCOLS = ("socket", "vxi11", "hislip")
F_HZ, PAD_DB = 2.4e9, 40
ROLES = ("source", "receiver", "power_meter", "supply")
COMMAND = [sys.executable, "-c", "import sys, ampbench.bench.cli as c; sys.exit(c.main())"]
RAILS = [
    {"channel": 2, "voltage_v": 5, "current_limit_a": 0.1},
    {"channel": 1, "voltage_v": 28, "current_limit_a": 0.5},
]


def tones(*lines, count=1024, rate_hz=1e6):
    """Equal tones, each a whole number of cycles in the loop."""
    turns = np.outer(lines, np.arange(count)) / count
    return Waveform(np.exp(2j * np.pi * turns).sum(axis=0), rate_hz)


def power_dbm(capture):
    return 10 * math.log10(np.mean(np.abs(capture.samples[0]) ** 2)) + capture.scale_dbm


def line_dbm(capture, line):
    """The power near one line, in a window that bears a carrier offset."""
    x = capture.samples[0]
    window = np.blackman(x.size)
    lines = np.abs(np.fft.fft(x * window)) ** 2 / (x.size * np.sum(window**2))
    return 10 * math.log10(lines[np.arange(line - 4, line + 5)].sum()) + capture.scale_dbm


def rf_rack(kind, **options):
    """A rack with no supply, whose readings at each step would be a third of the exchanges."""
    return Rack(kind, roles=("receiver", "power_meter"), **options)


def tables(rack, *, timeout_s=None, switched=False, amplifier=None, **more):
    """A rack's rig, with some keys changed."""
    rig = rack.rig() | more
    rig["amplifier"] |= amplifier or {}
    if switched:
        rig["amplifier"]["power"], rig["rail"] = "supply", more.get("rail", RAILS)
    for role in ROLES if timeout_s else ():
        rig[role]["timeout_s"] = timeout_s
    if rig["receiver"]["driver"] == "pluto":
        rig["receiver"]["settle_s"] = 0
    return rig


@contextmanager
def opened(rack, role, **keys):
    with closing(make_driver(role, rack.table(role) | keys)) as driver:
        driver.open()
        yield driver


def play(source, waveform, level_dbm=-20, frequency_hz=F_HZ):
    source.load(waveform, frequency_hz=frequency_hz)
    source.set_level(level_dbm=level_dbm)
    source.rf_on()


def take(receiver, count=1024, rate_hz=1e6, frequency_hz=F_HZ):
    return receiver.capture(count, sample_rate_hz=rate_hz, frequency_hz=frequency_hz)


def scpi(address, *messages):
    """Send lines on a bare socket, and return the reply to the last."""
    with socket.create_connection(("127.0.0.1", int(address.split("::")[2])), 20) as link:
        link.sendall(
            b"".join(m + b"\n" if isinstance(m, bytes) else f"{m}\n".encode() for m in messages)
        )
        with link.makefile("rb") as stream:
            return stream.readline().decode("latin-1").strip()


def until(happened, wait_s=120):
    deadline = time.monotonic() + wait_s
    while not happened():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def hear_signals():
    """A shell starts a background job with these two ignored, and its children inherit that."""
    for number in signal.SIGINT, signal.SIGQUIT:
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def process(*args):
    """Run a command in a process of its own, and end that process afterwards."""
    pipe = subprocess.PIPE
    with subprocess.Popen(
        list(map(str, args)),
        stdin=subprocess.DEVNULL,
        stdout=pipe,
        stderr=pipe,
        text=True,
        preexec_fn=hear_signals,
    ) as child:
        try:
            yield child
        finally:
            child.kill()


@contextmanager
def emulator(path, *args):
    """Run `ampbench emulate`; yield the process and its rig's tables."""
    with process(*COMMAND, "emulate", *args, "--rig-out", path) as child:
        assert "Serving" in child.stdout.readline(), child.stderr.read()
        yield child, tomllib.loads(path.read_text())


@dataclass
class Outcome:
    """How a short run ended. `broken` lists the promises that it did not keep."""

    log: list
    readings: list
    error: BaseException | None
    rf_on: bool
    broken: list
    struck: bool  # whether the run got as far as its fault

    @property
    def exchanges(self):
        return len(self.log)


class Striking(list):
    """A log that does something at one exchange."""

    def __init__(self, at, strike):
        self.at, self.strike = at, strike

    def append(self, entry):
        super().append(entry)
        if len(self) == self.at:
            self.strike()


def interrupting(at):
    """Return a log that sends SIGINT at one exchange."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
    return Striking(at, lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))


def has_struck(rack):
    log = rack.log
    return len(log) >= log.at if isinstance(log, Striking) else rack.faults_fired > 0


def no_patrol():
    """Keep a run's exchanges in the same order, however busy the computer is."""
    return patch("ampbench.instruments.rig.supervisor._PATROL_S", 3600)


def _by_rig(rack, rig_tables, readings):
    with load_rig(rig_tables) as rig:
        for input_dbm in (-12, -9):
            rig.play(tones(-40, 90), input_dbm=input_dbm)
            capture = rig.capture(1024, sample_rate_hz=1e6)
            readings += [power_dbm(capture), rig.meter_dbm(), rig.dc_power_w()]


def _by_command(rack, rig_tables, readings):
    """The same through `ampbench run`, whose status and messages become the error."""
    out, err = io.StringIO(), io.StringIO()
    with tempfile.TemporaryDirectory() as name:
        plan, rig, folder = (Path(name, part) for part in ("plan.toml", "rig.toml", "run"))
        plan.write_text('sequence = "two-tone"\n[sweep]\ninput_dbm = [-12, -9]\n')
        with patch.object(rack, "rig", lambda: rig_tables):
            rig.write_text(rack.rig_text())
        with (
            redirect_stdout(out),
            redirect_stderr(err),
            patch("ampbench.bench.runs.runner.Run.report"),
        ):
            status = main(["run", str(plan), "--rig", str(rig), "--out", str(folder), "--json"])
        lines = (folder / "rows.jsonl").read_text().splitlines() if folder.exists() else []
        kept = [json.loads(line) for line in lines]
    printed = json.loads(out.getvalue())
    readings += [row["output_dbm"] for row in kept]
    assert printed["rows"] == kept and printed["verdict"] == ("aborted" if status else "pass")
    if status:
        raise {3: InstrumentError, 130: KeyboardInterrupt}.get(status, RuntimeError)(err.getvalue())


def short_run(
    kind, fault=None, at=1, *, expected=None, timeout_s=5.0, command=False, protocol="socket", **aim
):
    """Switch on, measure two levels, and switch off: from Python, or by the `command`.

    `aim` has more arguments of `Rack.inject`.
    """
    readings, error = [], None
    with Rack(kind, powered=False, dirty=True, protocol=protocol) as rack:
        rig = tables(rack, timeout_s=timeout_s, switched=True, amplifier={"ramp_step_db": 6})
        if fault == "SIGINT":
            rack._faults.log = interrupting(at)
        elif fault:
            rack.inject(fault, at=at, delay_s=1.5 * timeout_s, **aim)
        try:
            (_by_command if command else _by_rig)(rack, rig, readings)
        except (Exception, KeyboardInterrupt) as caught:
            error = caught
        wrong = [a - b for a, b in zip(readings, expected or [], strict=False) if abs(a - b) > 0.1]
        promises = {
            "RF is off, or the warning is given": not rack.rf_on
            or "RF MAY STILL BE ON" in str(error),
            "the drain is off, or the warning is given": not rack.supply_on(1)
            or "MAY STILL BE POWERED" in str(error),
            "the gate outlasts the drain": rack.supply_on(2) or not rack.supply_on(1),
            "the drive never passed the plan's": rack.highest_dbm < -8.9,
            "no burst met a live amplifier": not rack.bursts,
            "the error is an instrument fault": isinstance(
                error, InstrumentError | KeyboardInterrupt | None
            ),
            "a signal stops the run": fault != "SIGINT" or len(rack.log) < at or error is not None,
            f"no reading is wrong {wrong}": not wrong,
        }
        broken = [promise for promise, kept in promises.items() if not kept]
        return Outcome(list(rack.log), readings, error, rack.rf_on, broken, has_struck(rack))


def parts_of(log, fault):
    """Yield the exchange and the aim of each command in a joined line that this fault can meet."""
    for at, (role, line) in enumerate(log, 1):
        commands = line.split(";")
        if len([command for command in commands if command != "*OPC?"]) > 1:
            for part, command in enumerate(commands, 1):
                if command != "*OPC?" and (fault == "refuse" or "?" not in command):
                    yield at, {"role": role, "match": re.escape(line), "part": part}


def rig_file(folder, rack, *changes):
    text = rack.rig_text()
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "rig.toml").write_text(text)
    return str(folder / "rig.toml")
