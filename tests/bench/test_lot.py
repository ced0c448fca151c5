"""A lot of simulated units whose gains are known."""

import csv
import json
import shutil
import sys

import numpy as np
import openpyxl
import pytest
from matplotlib.figure import Figure

from ampbench.bench import run
from ampbench.bench.cli import main
from ampbench.bench.lots.lot import load_lot
from ampbench.bench.runs.folder import write_csv
from ampbench.bench.runs.runner import Run
from ampbench.dsp import InputError
from ampbench.instruments import InstrumentError
from ampbench.instruments.rig.rig import Rig
from ampbench.instruments.safety.guard import AmplifierError
from ampbench.reports.plots.lot import histogram, run_chart

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GAINS_DB = [30.1, 30.3, 30.2, 30.4, 30.3, 30.6, 30.5, 30.7, 30.6, 30.8]
PLAN = {"sequence": "gain", "sweep": {"frequency_hz": [1e9, 2e9], "input_dbm": -30}}
PLAN |= {"limits": {"gain_db": {"min": 29, "max": 31}}}


@pytest.fixture
def test_unit(tmp_path, monkeypatch):
    monkeypatch.setattr(Run, "report", lambda self: None)
    count = iter(range(999, 0, -1))  # so that the folders' names run against time

    def measure(serial_number, gain_db, plan=PLAN):
        rig = {"simulator": {"amplifier": "linear"}, "amplifier": {"gain_db": gain_db}}
        run(
            plan,
            rig=rig,
            out=(out := tmp_path / "runs" / str(next(count))),
            serial_number=serial_number,
        )
        return out

    return measure


def lot(tmp_path, capsys, *more):
    arguments = ["lot", tmp_path / "runs", "--out", tmp_path / "lot", "--json", *more]
    assert main(list(map(str, arguments))) == 0
    return json.loads(capsys.readouterr().out)


def test_a_drifting_lot_has_its_indices_and_its_differences_from_golden(
    test_unit, tmp_path, capsys
):
    folders = [test_unit(f"={n}+1", gain_db) for n, gain_db in enumerate(GAINS_DB)]
    found = lot(tmp_path, capsys, "--golden", folders[0])
    assert (found["units"], found["yield_pct"], len(found["parameters"])) == (10, 100, 2)
    wanted = {"mean": 30.45, "cp": 2.26, "cpk": 1.24, "pp": 1.47, "ppk": 0.81}
    wanted |= {"ppk_low": 0.38, "ppk_high": 1.23}
    assert {key: found["parameters"][0][key] for key in wanted} == pytest.approx(wanted, abs=0.006)
    sheet = openpyxl.load_workbook(tmp_path / "lot/lot.xlsx")["units"]
    assert (sheet["A2"].value, sheet["A2"].data_type) == ("=0+1", "s")
    rows = list(csv.DictReader((tmp_path / "lot/units.csv").read_text().splitlines()))
    name = "gain_db at frequency_hz = 1000000000, input_dbm = -30, from golden"
    assert rows[-1]["serial_number"] == "'=9+1" and float(rows[-1][name]) == pytest.approx(
        0.7, abs=1e-3
    )
    assert (tmp_path / "lot/report.pdf").stat().st_size > 10_000


def test_yield_counts_units_and_only_their_own_faults(test_unit, tmp_path, capsys, monkeypatch):
    for serial_number, gain_db in ("a", 28), ("b", 30), ("c", 32), ("a", 30):
        last = test_unit(serial_number, gain_db)
    test_unit("other", 30, PLAN | {"limits": {}})
    (shutil.copytree(last, tmp_path / "runs/cut") / "run.json").write_text("{")
    for error in (
        AmplifierError("Too much gain."),
        InstrumentError("No reply."),
        KeyboardInterrupt(),
    ):
        with monkeypatch.context() as patch, pytest.raises(type(error)):
            patch.setattr(Rig, "play", lambda *_, error=error, **__: (_ for _ in ()).throw(error))
            test_unit(type(error).__name__, 30)
    found = lot(tmp_path, capsys)
    assert (found["units"], found["first_pass_yield_pct"], found["yield_pct"]) == (4, 25, 50)
    counts = [(each["cause"], each["first_pass"], each["final"]) for each in found["failures"]]
    assert counts == [("Gain", 2, 1), ("Stopped by the guard", 1, 1)]
    reasons = " ".join(each["reason"] for each in found["left_out"])
    assert len(found["left_out"]) == 4
    assert all(word in reasons for word in ("another plan", "instrument", "interrupted", "JSON"))


def test_a_folder_with_no_runs_is_refused(tmp_path, capsys):
    assert main(["lot", str(tmp_path), "--out", str(tmp_path / "lot")]) == 2
    assert "no run folder" in capsys.readouterr().err


def altered(folder, name, rows=None, **record):
    """Copy a run as another unit's."""
    copy = shutil.copytree(folder, folder.with_name(name), ignore=shutil.ignore_patterns("points"))
    record = json.loads((copy / "run.json").read_text()) | record | {"serial_number": name}
    (copy / "run.json").write_text(json.dumps(record))
    if rows is not None:
        (copy / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def test_a_sweep_that_ends_early_makes_no_parameters_of_its_own(test_unit):
    plan = {"sequence": "cw", "cw": {"am_pm": False}, "sweep": {"input_dbm": list(range(-50, -24))}}
    plan["limits"] = {"gain_db": {"min": 29}, "output_dbm": {"min": 4, "where": {"input_dbm": -25}}}
    whole = test_unit("whole", 30, plan)
    rows = [json.loads(line) for line in (whole / "rows.jsonl").read_text().splitlines()]
    skipped = [{"input_dbm": row["target_input_dbm"], "skipped": True} for row in rows[20:]]
    altered(whole, "compressed", rows[:20] + skipped, verdict="fail")
    altered(whole, "stopped", rows[:9], verdict="aborted", stopped_by="amplifier", summary={})
    found = load_lot([whole.parent])
    assert [row["count"] for row in found.statistics()] == [2, 1]
    assert {row["cause"] for row in found.failures()} == {"Output", "Stopped by the guard"}
    with pytest.raises(InputError, match="has no figures"):
        load_lot([whole.parent], golden=whole.with_name("stopped"))


def test_a_record_with_no_cause_is_judged_by_its_last_warning(test_unit):
    whole = test_unit("whole", 30)
    for name, cause in {
        "gain": "The drive was stopped at -40.00 dBm, because the gain fell by 9.0 dB, and",
        "current": "Output 1 of the supply gives 0.9 A, above its max_current_a of 0.5, so",
        "clips": "The drive was stopped at -40.00 dBm, because the receiver clips",
        "sags": "Output 1 of the supply stands at 20 V, not 28 V, so the run was stopped.",
    }.items():
        warnings = [f"The run stopped at row 0. {cause}"]
        altered(whole, name, [], verdict="aborted", summary={}, warnings=warnings)
    altered(whole, "edited", verdict="fine")
    found = load_lot([whole.parent])
    assert {folder.name for folder in found.left_out} == {"clips", "sags", "edited"}
    assert (found.summary()["units"], found.summary()["failed"]) == (3, 2)


def test_the_name_of_a_step_stays_text_in_a_heading(tmp_path):
    write_csv(tmp_path / "units.csv", [{"=1+1: gain_db": 30}])
    assert (tmp_path / "units.csv").read_text().splitlines() == ["'=1+1: gain_db", "30"]


def test_a_narrow_spread_far_from_its_limit_can_be_seen():
    axes, row = Figure().add_subplot(), {"figure": "gain_db", "min": 28, "max": None}
    histogram("Gain", row, np.array([30, 30.001, 30.002])).draw(axes)
    assert all(bar.get_edgecolor() == bar.get_facecolor() for bar in axes.patches)


@pytest.mark.skipif(sys.platform == "win32", reason="a link takes a privilege there")
def test_a_lot_may_be_a_folder_of_links(test_unit, tmp_path):
    (links := tmp_path / "links").mkdir()
    for name, target in {"a": test_unit("a", 30), "round": links}.items():
        (links / name).symlink_to(target)
    assert load_lot([links]).summary()["runs"] == 1


def test_a_run_chart_passes_over_units_with_no_figure():
    axes, row = Figure().add_subplot(), {"figure": "gain_db", "min": 28, "max": None}
    run_chart(row, np.array([30, np.nan, 31])).draw(axes)
    assert axes.lines[0].get_xydata().tolist() == [[1, 30], [3, 31]]
