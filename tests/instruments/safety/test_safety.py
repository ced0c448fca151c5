"""Whatever goes wrong, the amplifier is not harmed."""

import json
import math
import signal
import sys
import threading

import numpy as np
import pytest
from racks import (
    COMMAND,
    RACKS,
    no_patrol,
    power_dbm,
    process,
    rig_file,
    short_run,
    tables,
    tones,
    until,
)

from ampbench.bench.cli import main
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack

TONE = tones(33)


@pytest.mark.parametrize("kind", RACKS)
@no_patrol()
def test_a_seeded_share_of_the_faults_at_every_exchange(kind):
    """tests/speed/fault_sweep.py tries them all."""
    clean, rng = short_run(kind), np.random.default_rng(len(kind))
    assert clean.error is None and not clean.broken and len(clean.readings) == 6
    faults = ["disconnect", "hangup", "dead", "ignore"] * 2 + ["stall", "refuse", "over-current"]
    places = rng.permutation(np.linspace(1, clean.exchanges, len(faults)).astype(int))
    timeouts_s = {"stall": 0.5, "refuse": 0.5}  # only these two wait for one
    runs = {
        (fault, at): short_run(
            kind, fault, at, expected=clean.readings, timeout_s=timeouts_s.get(fault, 30)
        )
        for fault, at in zip(faults, places.tolist(), strict=True)
    }
    assert {case: (run.broken, run.error) for case, run in runs.items() if run.broken} == {}
    assert sum(run.error is not None for run in runs.values()) >= 3


@no_patrol()
def test_the_run_command_keeps_those_promises_too():
    clean = short_run("rs", command=True)
    assert clean.error is None and not clean.broken and len(clean.readings) == 2
    for fault, share in ("dead", 0.5), ("over-current", 0.8), ("SIGINT", 0.7):
        at = round(share * clean.exchanges)
        run = short_run("rs", fault, at, expected=clean.readings, command=True)
        assert run.error is not None and not run.broken, (fault, run)


def test_a_pluto_that_refuses_its_optional_attributes_still_plays_and_goes_off():
    with Rack("pluto") as rack:
        optional = "DEBUG|_available|ensm_mode|tracking_en"
        rack.inject("refuse", role="source", match=optional, times=math.inf)
        with load_rig(tables(rack)) as rig:
            rig.play(TONE, input_dbm=-20)
            assert rack.input_dbm == pytest.approx(-20, abs=0.03)
        assert rack.faults_fired and not rack.rf_on


def test_off_says_when_a_run_could_turn_rf_on_again(tmp_path, capsys):
    with Rack("rs") as rack:
        with load_rig(rack.rig()) as rig:
            rig.play(TONE, input_dbm=-20)
            assert main(["off", rig_file(tmp_path, rack)]) == 0 and not rack.rf_on
            assert "A RUN STILL HOLDS" in capsys.readouterr().out
        assert main(["off", rig_file(tmp_path, rack)]) == 0
        assert "A RUN" not in capsys.readouterr().out


def test_an_interlock_is_watched_while_the_caller_is_busy(tmp_path):
    (door := tmp_path / "door.txt").write_text("shut")
    (tmp_path / "lab.py").write_text(
        f"from pathlib import Path\ndef door():\n"
        f"    return Path({str(door)!r}).read_text() == 'shut' or 'the door is open'\n"
    )
    interlock = {"file": str(tmp_path / "lab.py"), "function": "door"}
    with Rack("rs") as rack:
        rig = load_rig(tables(rack, switched=True, interlock=interlock))
        with pytest.raises(InstrumentError, match="the door is open"), rig:
            rig.play(TONE, input_dbm=-20)
            door.write_text("open")
            until(lambda: not rack.rf_on and not rack.supply_on(1))
        with pytest.raises(InstrumentError, match="the door is open"), rig:
            pytest.fail("the rig opened")
        door.write_text("shut")
        with pytest.raises(InstrumentError, match="the door is open"), rig:
            threading.Timer(0.1, door.write_text, ["open"]).start()
            rig.wait(600)


@pytest.mark.parametrize("interlock", [lambda: None, lambda: 1 / 0, lambda: "hot", lambda: False])
def test_only_true_closes_an_interlock(interlock):
    with pytest.raises(InstrumentError, match="interlock"), load_rig() as rig:
        rig.interlocks.append(interlock)
        rig.play(TONE, input_dbm=-20)


def test_a_second_run_is_kept_off_the_instruments():
    with Rack("keysight") as rack:
        other = rack.rig()
        other["source"]["address"] = other["source"]["address"].replace("TCPIP::", "tcpip0::")
        with load_rig(rack.rig()) as rig:
            rig.play(TONE, input_dbm=-20)
            with pytest.raises(InstrumentError, match="another run"), load_rig(other):
                pass
            assert rack.rf_on and power_dbm(rig.capture(64, sample_rate_hz=1e6)) > 9
        with load_rig(other):
            assert not rack.rf_on


@pytest.mark.parametrize("kind", RACKS)
def test_off_works_after_a_crash_and_with_a_broken_rig_file(kind, tmp_path, capsys):
    with Rack(kind, dirty=True) as rack:
        broken = ["[amplifier]", '[calibration]\nfile = "lost.json"\n[amplifier]\npower = "supply"']
        path = rig_file(tmp_path, rack, *broken, "[source]", "[source]\ntypo = 1")
        assert rack.rf_on and main(["off", path, "--json"]) == 0
        assert (
            not rack.rf_on and not rack.supply_on(1) and json.loads(capsys.readouterr().out)["ok"]
        )
        rack.inject("dead", role="source")
        assert main(["off", path]) == 3 and "RF MAY STILL BE ON" in capsys.readouterr().err


@pytest.mark.parametrize("kind", RACKS)
def test_doctor_leaves_rf_off_and_names_each_failure(kind, tmp_path, capsys):
    with Rack(kind) as rack:
        rack.inject("dead", role="power_meter")
        assert main(["doctor", rig_file(tmp_path, rack), "--json"]) == 3
        findings = json.loads(capsys.readouterr().out)["findings"]
        assert [f["part"] for f in findings if not f["ok"]] == ["power meter"] and len(
            findings
        ) == 5
        assert rack.highest_dbm < -40 and not rack.bursts  # a Pluto boots with its LO leaking


PLAN = """
sequence = "two-tone"
[sweep]
input_dbm = { start = -15, stop = -14, step = 0.001 }
"""


@pytest.mark.parametrize(("kind", "stop"), [("pluto", signal.SIGINT), ("rs", signal.SIGTERM)])
def test_a_signal_turns_rf_off_and_keeps_the_rows(kind, stop, tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    rows = tmp_path / "run" / "rows.jsonl"
    with Rack(kind) as rack:
        args = ["run", tmp_path / "plan.toml", "--rig", rig_file(tmp_path, rack), "--json"]
        with process(*COMMAND, *args, "--out", rows.parent) as child:
            until(lambda: child.poll() or (rows.exists() and rows.read_text() and rack.rf_on), 300)
            child.send_signal(stop)
            out, err = child.communicate(timeout=300)
        assert child.returncode == 128 + stop and not rack.rf_on, err
    printed = json.loads(out)
    assert printed["verdict"] == "aborted"
    assert 0 < len(printed["rows"]) == len(rows.read_text().splitlines())


def test_a_signal_turns_rf_off_under_a_labs_own_script(tmp_path):
    """test_signals.py raises the others inside this process."""
    stop = signal.SIGQUIT
    script = (
        "import sys, time, numpy\n"
        "from ampbench.dsp.waveform import Waveform\n"
        "from ampbench.instruments import load_rig\n"
        "with load_rig(sys.argv[1]) as rig:\n"
        "    rig.play(Waveform(numpy.ones(64, complex), 1e6), input_dbm=-20)\n"
        "    print(flush=True)\n"
        "    time.sleep(600)\n"
    )
    with (
        Rack("keysight") as rack,
        process(sys.executable, "-c", script, rig_file(tmp_path, rack)) as child,
    ):
        child.stdout.readline()
        assert rack.rf_on
        child.send_signal(stop)
        assert child.wait(60) == 128 + stop and not rack.rf_on


@pytest.mark.parametrize("command", ["CLOSE iio:device3", "CLOSE iio:device2", "OPEN iio:device2"])
def test_a_signal_is_not_lost_inside_libiios_finaliser(command):
    class Log(list):
        def append(self, entry):
            if entry[1].startswith(command) and not any(c.startswith(command) for _, c in self):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            super().append(entry)

    with Rack("pluto") as rack:
        rack._faults.log = Log()
        with pytest.raises(SystemExit, match="143"), load_rig(tables(rack)) as rig:
            for input_dbm in -20, -20.1, -20.2:
                rig.play(TONE, input_dbm=input_dbm)
        assert not rack.rf_on


@pytest.mark.parametrize(
    ("kind", "role", "command"),
    [("keysight", "source", ":POW:ALC:SEAR ON"), ("rs", "power_meter", "SENS:FREQ 2")],
)
@no_patrol()
def test_a_setting_that_the_level_rests_on_cannot_be_lost_unseen(kind, role, command):
    clean = short_run(kind)
    at = max(n for n, (who, text) in enumerate(clean.log, 1) if who == role and command in text)
    run = short_run(kind, "ignore", at, expected=clean.readings)
    assert run.error is not None and not run.broken and not run.rf_on
