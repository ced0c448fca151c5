"""The station, held to the emulators' own state each time that it asks for a unit."""

import io
import json
import math
import os
import pty
import sys

import pytest

from ampbench.bench.cli import main
from ampbench.bench.cli.station import _scan
from ampbench.bench.lots.lot import load_lot
from ampbench.bench.lots.station import Station
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.rig import changeover
from ampbench.instruments.rig.load import read_rig
from ampbench.instruments.settings import read_settings

PLAN = {"sequence": "gain", "sweep": {"offset_hz": 1e6}, "limits": {"gain_db": {"min": 29}}}
PLAN_TEXT = 'sequence = "gain"\nsweep.offset_hz = 1e6\nlimits.gain_db.min = {}\n'


def switched(rack):
    rig = rack.rig()
    rig["amplifier"]["power"] = "supply"
    rig["rail"] = [{"channel": 1, "voltage_v": 28, "current_limit_a": 0.5}]
    return rig


def station(rig, out, scan, plan=PLAN, tell=lambda text: None):
    files = read_settings(plan, "plan", {}), read_rig(rig)
    return Station(*files, out, None, None, scan, tell, lambda run: run.measure())


def test_a_unit_is_asked_for_only_with_everything_off_and_whose_fault_it_is_counts(tmp_path):
    serials, faults = iter(["A", "B", "C", "B", None]), {"B": "over-current", "C": "refuse"}

    def scan(request):
        assert not rack.rf_on and not rack.supply_on(1)
        with pytest.raises(InstrumentError, match="in use"), load_rig(switched(rack)):
            pass  # no other run may start while hands are in the rig
        rack.heal()
        if fault := faults.pop(serial := next(serials), None):
            rack.inject(fault, role="source", match="FREQ")
        return serial

    with Rack("keysight", dirty=True) as rack:  # as a crash leaves it
        units = list(station(switched(rack), tmp_path, scan).units())
    assert [unit.verdict for unit in units] == ["pass", "fail", "aborted", "pass"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A_1", "B_1", "B_2", "C_1"]


@pytest.mark.parametrize("role", ["source", "supply"])
def test_no_unit_is_asked_for_while_something_may_be_on(role, tmp_path):
    with Rack("rs", dirty=True) as rack:
        rack.inject("ignore", role=role, match=r"OUTP\S* (OFF|0)", times=math.inf)
        with pytest.raises(InstrumentError, match="DO NOT TOUCH"):
            list(station(switched(rack), tmp_path, pytest.fail).units())


def test_a_hot_unit_is_left_to_cool(tmp_path):
    told, read_c = [], []

    def scan(request):
        chamber = load_rig(rack.rig()).instruments["chamber"]
        chamber.open()
        read_c.extend([chamber.air_c(), chamber.case_c() or 25])
        chamber.close()
        return None if read_c[2:] else "hot"

    plan = PLAN | {"sweep": {"offset_hz": 1e6, "temperature_c": 85}, "limits": {}}
    with Rack("keysight", roles=["receiver", "chamber"]) as rack:
        (unit,) = station(rack.rig(), tmp_path, scan, plan, told.append).units()
    assert unit.run.rows[0]["chamber_c"] > 80 and max(read_c) <= 45.5
    assert all("Do not touch" in text for text in told)


def test_an_operator_who_leaves_the_supply_on_is_not_asked_for_a_unit(monkeypatch):
    monkeypatch.setattr(changeover, "_DISCHARGE_S", 0.05)
    with Rack("rs") as rack:
        tables = rack.rig()
        tables["amplifier"]["power"] = "operator"
        rig = load_rig(tables)
        rig.ask = lambda question: "yes"
        with pytest.raises(InstrumentError, match=r"DO NOT TOUCH.* 28 V"):
            changeover.safe_to_touch(rig, print).__enter__()


def test_an_amplifier_that_is_not_switched_is_not_called_safe(tmp_path):
    asked = []
    with Rack("rs") as rack:
        list(station(rack.rig(), tmp_path, asked.append).units())
    assert "switch it off before you touch it" in asked[0]


def test_a_scan_during_a_test_does_not_start_the_next(monkeypatch):
    keyboard, terminal = pty.openpty()
    with open(terminal) as stdin, open(keyboard, "wb", buffering=0):  # noqa: PTH123
        monkeypatch.setattr(sys, "stdin", stdin)
        os.write(keyboard, b"too early\n")
        os.read(keyboard, 100)  # its echo, so it has arrived
        monkeypatch.setattr("builtins.print", lambda *_, **__: os.write(keyboard, b"in time\n"))
        assert _scan("Next.") == "in time\n"


def test_the_command_files_each_unit_for_a_lot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plan.toml").write_text(PLAN_TEXT.format(29))
    monkeypatch.setattr(sys, "stdin", io.StringIO("\r\n\x02SN/../1\x03\r\nbox 4\nq\nSN2\n"))
    command = ["station", "plan.toml", "--out", "lot", "--serial-pattern", "SN.*", "--json"]
    assert main(command) == 0
    printed = capsys.readouterr()
    (test,) = json.loads(printed.out)["tests"]
    assert test == {"serial_number": "SN/../1", "verdict": "pass", "folder": "lot/SN-1_1"}
    assert "PASS: SN/../1 (simulated)" in printed.err and "'box 4' is no serial" in printed.err
    for name in "report.pdf", "certificate.pdf", "limits.csv", "junit.xml":
        assert (tmp_path / test["folder"] / name).stat().st_size
    monkeypatch.setattr("ampbench.bench.runs.runner.Run.report", lambda *_, **__: None)
    (tmp_path / "plan.toml").write_text(PLAN_TEXT.format(31))
    monkeypatch.setattr(sys, "stdin", io.StringIO("SN3"))
    assert main(command) == 1 and "FAIL: SN3" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["keysight", "rigol"])
def test_a_unit_that_shorts_its_supply_as_it_comes_on_has_failed_and_is_filed(name, tmp_path):
    serials = iter(["short", None])

    def scan(request):
        assert not rack.rf_on and not rack.supply_on(1)
        if serial := next(serials):
            rack.inject("over-current")
        return serial

    plan = {"sequence": "cw", "sweep": {"input_dbm": [-20]}, "limits": PLAN["limits"]}
    with Rack(name) as rack:
        (unit,) = station(switched(rack), tmp_path, scan, plan).units()
    assert unit.verdict == "fail" and unit.run.record["instruments"]["supply"]["model"]
    assert load_lot([tmp_path]).summary()["failed"] == 1
    assert 'failures="1"' in (tmp_path / "short_1/junit.xml").read_text()
    assert (tmp_path / "short_1/limits.csv").read_text().endswith(",amplifier\n")
    if name == "keysight":
        unit.run.report()
        assert "over-current" in (tmp_path / "short_1/certificate.html").read_text()


def test_a_unit_with_a_shorted_gate_has_failed(tmp_path, monkeypatch):
    monkeypatch.setattr("ampbench.instruments.safety.dc_power._RISE_S", 0.0)
    serials = iter(["gate", None])
    with Rack("keysight", physics={"gate": {"quiescent_a": 0.1}}, powered=False) as rack:
        rack.short_gate()
        (unit,) = station(rack.rig(), tmp_path, lambda request: next(serials)).units()
        assert not rack.ungated
    assert unit.verdict == "fail" and "stands at" in unit.run.stopped
