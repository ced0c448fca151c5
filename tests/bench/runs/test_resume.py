"""The record of a run, taking it up after a crash, and sharing it among workers."""

import errno
import json
import multiprocessing
import os
import shutil
import threading

import pytest

from ampbench.bench import run
from ampbench.bench.cli import main
from ampbench.bench.runs.documents import run_document
from ampbench.bench.runs.folder import RunFolder
from ampbench.bench.runs.plan import load_plan
from ampbench.bench.runs.runner import Run
from ampbench.dsp.errors import InputError
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.sequences.tones.two_tone import TwoTone

PLAN = """
sequence = "datasheet"
signal = { constellation = "shape.json", symbols = 1024, symbol_rate_hz = 1e6 }
[[step]]
sequence = "cw"
cw = { step_db = 8, stop_compression_db = 1, am_pm = false }
limits.small_signal_gain_db = { min = 29 }
[[step]]
sweep = { obo_db = [6, 0], esn0_db = [8, 30] }
limits.obo_db = { min = 5, where = { obo_db = 6 } }
[[step]]
sequence = "soak"
sweep.ibo_db = 9
soak = { duration_s = 2, interval_s = 1 }
"""
RIG = "[simulator]\nnoise_dbm_hz = -90\nlinewidth_hz = 1\n"
TONES = {"sequence": "two-tone", "sweep": {"input_dbm": [-20, -15, -10]}}
BER = {
    "sequence": "ber",
    "signal": {"constellation": "qpsk", "symbols": 1024},
    "sweep": {"ibo_db": 9, "esn0_db": 9},
    "stop": {"errors": 30},
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A folder with the plan, its files and, in "out", an unbroken run."""
    home = tmp_path_factory.mktemp("whole")
    (home / "plan.toml").write_text(PLAN)
    (home / "rig.toml").write_text(RIG)
    (home / "shape.json").write_text('{"points": [[1, 1], [1, -1], [-1, 1], [-1, -1]]}')
    begun(home, serial_number="17", operator="Night shift").measure()
    return home


def begun(home, out="out", **options):
    return Run(load_plan(home / "plan.toml"), load_rig(home / "rig.toml"), home / out, **options)


@pytest.fixture
def killed(whole, tmp_path, monkeypatch):
    """Return a copy of the run as kill -9 would leave it, part of the way through a row."""
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)

    def cut(rows, tail=40):
        shutil.copytree(whole, tmp_path, dirs_exist_ok=True, ignore=lambda *_: ["out"])
        job = begun(tmp_path, serial_number="17", operator="Night shift")
        job._held.close()  # as the system does for a process that has gone
        shutil.copytree(whole / "out/points", tmp_path / "out/points")
        lines = (whole / "out/rows.jsonl").read_bytes().splitlines(keepends=True)
        (tmp_path / "out/rows.jsonl").write_bytes(b"".join(lines[:rows]) + lines[rows][:tail])
        return tmp_path

    return cut


def resume(home, *more):
    files = [f"{home}/plan.toml", "--rig", f"{home}/rig.toml", "--out", f"{home}/out"]
    return main(["run", *files, "--resume", *more])


def record(home):
    return json.loads((home / "out/run.json").read_text())


@pytest.mark.parametrize(("rows", "tail"), [(0, 0), (3, 40), (7, -1), (11, 1)])
def test_a_resumed_run_is_the_unbroken_one(whole, killed, rows, tail):
    home = killed(rows, tail)
    (home / "plan.toml").write_text(f"# a remark changes nothing\n{PLAN}")
    assert resume(home, "--operator", "Day shift") == 1  # 0 dB of OBO is out of reach
    for name in "rows.jsonl", "results.csv":
        assert (home / "out" / name).read_bytes() == (whole / "out" / name).read_bytes()
    for key in "verdict", "limits", "summary", "warnings", "serial_number", "operator":
        assert record(home)[key] == record(whole)[key]
    assert record(home)["warnings"] and record(home)["resumed"][0]["row"] == rows
    test = run_document(RunFolder(home / "out")).conditions["Test"]
    assert (test["Serial number"], test["Operator"]) == ("17", "Night shift; Day shift")


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("plan.toml", "1024", "2048", "the plan's signal.symbols"),
        ("rig.toml", "-90", "-91", "the rig's simulator.noise_dbm_hz"),
        ("shape.json", "[1, 1]", "[1, 2]", "the file shape.json"),
        ("out/run.json", '"17"', '"18"', "the serial number"),
        ("out/rows.jsonl", "{", "", "line 1, is damaged"),
    ],
)
def test_a_changed_run_is_refused_and_left_alone(killed, capsys, file, old, new, cause):
    home = killed(3)
    (home / file).write_text((home / file).read_text().replace(old, new, 1))
    before = {path: path.read_bytes() for path in (home / "out").glob("r*")}
    assert resume(home, "--serial-number", "17") == 2 and cause in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in before}


def test_a_killed_run_is_reported_as_far_as_it_went(killed):
    document = run_document(RunFolder(killed(7) / "out"))
    assert (document.verdict, len(document.points)) == ("aborted", 7)
    assert document.limits[1]["measured"] == pytest.approx(6, abs=0.05)
    assert {limit["verdict"] for limit in document.limits} == {"inconclusive"}


def test_a_run_under_way_is_not_resumed_beside_itself(tmp_path):
    first = Run(load_plan(TONES), load_rig(), tmp_path, resume=True)
    with pytest.raises(InputError, match="Another run is still writing"):
        run(TONES, out=tmp_path, resume=True)
    first.measure()
    again = Run(load_plan(TONES), load_rig(), tmp_path, resume=True)
    again.measure(pytest.fail)  # nothing is left to do
    assert again.rows == first.rows and again.record["verdict"] == "pass"


def test_workers_give_the_same_rows_though_one_is_killed(whole):
    job, victims = begun(whole, "shared", workers=2), []

    def kill_one(_):
        if job.rows and not victims:
            victims.append(multiprocessing.active_children()[0])
            victims[0].kill()

    job.measure(kill_one)
    assert victims and not multiprocessing.active_children()
    assert (whole / "shared/rows.jsonl").read_bytes() == (whole / "out/rows.jsonl").read_bytes()


def test_a_cluster_gives_the_same_rows_without_the_plans_files(whole, tmp_path):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster:
        begun(whole, "cluster", scheduler=cluster.scheduler_address).measure()
        spread = run(BER, scheduler=cluster.scheduler_address)
        assert len(cluster.scheduler.transition_log) > 20
    assert (whole / "cluster/rows.jsonl").read_bytes() == (whole / "out/rows.jsonl").read_bytes()
    assert spread.batches[0] > 3 and spread.equals(run(BER))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "Give 1 to"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"scheduler": "cluster"}, "names no port"),
    ],
)
def test_bad_workers_are_refused_before_the_folder_is_made(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(TONES, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def rack():
    with Rack("keysight") as emulated:
        yield emulated


def rf_is_on(rack):
    return rack.instruments["source"].emit() is not None


def test_hardware_stays_serial_but_analyses_during_the_next_capture(rack, tmp_path, monkeypatch):
    acquire, begins = TwoTone.acquire, threading.Semaphore(0)

    def acquiring(self, point, session):
        if point.input_dbm > -20:
            begins.release()
        pending = acquire(self, point, session)

        def analysing():
            assert point.input_dbm == -10 or begins.acquire(timeout=20)
            return pending()

        return analysing

    monkeypatch.setattr(TwoTone, "acquire", acquiring)
    job = Run(load_plan(TONES), load_rig(rack.rig()), tmp_path, workers=4)
    job.measure()
    assert "hardware rig is serial" in job.notes[0] and not rf_is_on(rack)
    assert [row["input_dbm"] for row in job.rows] == pytest.approx([-20, -15, -10], abs=0.05)
    kept = RunFolder(tmp_path).record()
    assert kept["instruments"]["source"]["model"] == "N5182B" and kept["versions"]["numpy"]
    assert "N5182B" in run_document(RunFolder(tmp_path)).conditions["Instruments"]["Source"]


def test_a_full_disk_turns_rf_off_and_the_run_can_be_resumed(rack, tmp_path, monkeypatch):
    job, fsync = Run(load_plan(TONES), load_rig(rack.rig()), tmp_path), os.fsync

    def full(descriptor):
        if job.rows:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(os, "fsync", full)
        job.measure()
    assert not rf_is_on(rack) and RunFolder(tmp_path).rows() == job.rows and len(job.rows) == 1
    again = Run(load_plan(TONES), load_rig(rack.rig()), tmp_path, resume=True)
    again.measure()
    assert again.rows[:1] == job.rows and len(again.rows) == 3


def test_a_fault_in_one_capture_keeps_the_point_before_it(rack, monkeypatch):
    acquire = TwoTone.acquire

    def failing(self, point, rig):
        if point.input_dbm > -20:
            raise InstrumentError("The cable fell out.")
        return acquire(self, point, rig)

    monkeypatch.setattr(TwoTone, "acquire", failing)
    job = Run(load_plan(TONES), load_rig(rack.rig()), None)
    with pytest.raises(InstrumentError):
        job.measure()
    assert len(job.rows) == 1 and job.record["verdict"] == "aborted" and not rf_is_on(rack)
