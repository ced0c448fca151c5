"""A run says where its time went."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from racks import rig_file

from ampbench.bench.cli import main
from ampbench.bench.runs.timing import timing, timing_line
from ampbench.instruments.emulators import Rack
from ampbench.instruments.stopwatch import Stopwatch, doing, start_thread

PLAN = 'sequence = "two-tone"\n[sweep]\ninput_dbm = [-20, -15]\n'


def test_nested_and_overlapping_parts_on_a_clock_that_the_test_moves():
    now_s, begun, may_end, ended = [0.0], *(threading.Event() for _ in range(3))

    def analysis():
        with doing("analysis"):
            begun.set()
            may_end.wait()
        ended.set()

    with (watch := Stopwatch(lambda: now_s[0])).running():
        now_s[0] += 1
        with doing("training"):
            now_s[0] += 2
            start_thread(analysis)
            begun.wait()
            with doing("here", exchanges=2):
                now_s[0] += 4
        now_s[0] += 8
        may_end.set()
        ended.wait()
    now_s[0] += 16
    found = timing(watch, {}, {"source": {"address": "here"}, "receiver": {"address": "here"}})
    assert found["instruments"] == {"source+receiver": {"exchanges": 2, "time_s": 4}}
    assert timing_line(found) == (
        "Time: 15.0 s (analysis 12.0, instruments 4.0 in 2 exchanges, training 2.0, other 1.0; "
        "4.0 overlapped)"
    )


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "ampbench.reports.write_report", lambda *_, **__: threading.Event().wait(0.01)
    )
    (tmp_path / "plan.toml").write_text(PLAN)
    return ["run", str(tmp_path / "plan.toml"), "--out", str(tmp_path / "run")]


def test_a_run_counts_the_exchanges_that_the_rack_heard(command, tmp_path, capsys):
    with Rack("keysight") as rack:
        warm = "[amplifier]", "[amplifier]\nwarm_up_s = 0.05"
        command += ["--rig", rig_file(tmp_path, rack, *warm)]
        assert main([*command, "--json"]) == 0
        found = json.loads(capsys.readouterr().out)["timing"]
        assert main([*command, "--resume"]) == 0 and timing_line(found) in capsys.readouterr().out
    assert json.loads((tmp_path / "run/run.json").read_text())["timing"] == found
    counted = {role: each["exchanges"] for role, each in found["instruments"].items()}
    assert counted == Counter(role for role, _ in rack.log)
    assert found["settling_s"] >= 0.05 and found["report_s"] >= 0.01 and found["analysis_s"] > 0
    parts_s = [s for key, s in found.items() if key.endswith("_s") and key != "total_s"]
    parts_s += [each["time_s"] for each in found["instruments"].values()]
    assert sum(parts_s) - 2 * found["overlap_s"] == pytest.approx(found["total_s"], abs=0.01)


def test_what_workers_did_is_kept_apart_from_the_wait_for_them(command, capsys, monkeypatch):
    def threads(workers, scheduler):
        return ThreadPoolExecutor(workers)

    monkeypatch.setattr("ampbench.bench.runs.runner.executor", threads)
    assert main([*command, "--workers", "2", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["timing"]
    assert found["workers_s"] > 0 == found["acquisition_s"] == found["overlap_s"]
    assert found["on_workers"]["acquisition_s"] > 0 and found["instruments"] == {}
