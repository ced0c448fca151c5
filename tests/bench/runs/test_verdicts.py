"""Slips in a plan are refused or named, and no verdict rests on luck."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from ampbench.bench import analyze, load_run, run
from ampbench.bench.cli import main
from ampbench.bench.runs.limits import Limit
from ampbench.bench.runs.plan import load_plan
from ampbench.dsp import InputError
from ampbench.dsp.channel import dvb_tube
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QAM = {"constellation": "16qam", "symbols": 1024, "symbol_rate_hz": 2e6}
QPSK = {"constellation": "qpsk", "symbols": 8192, "symbol_rate_hz": 2e6, "rolloff": 0.35}
SWEEP = {"signal": QAM, "sweep": {"ibo_db": [12, 3]}}
BAND = {"sequence": "gain", "sweep": {"frequency_hz": [1e9, 2e9], "offset_hz": [-1e6, 1e6]}}
NPR = {"sequence": "npr", "sweep": {"ibo_db": 6}, "noise": {"lines": 8192}}


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


def limited(key, plan=SWEEP, **bounds):
    return plan | {"limits": {key: bounds}}


def masked(levels, **more):
    return SWEEP | {"mask": {"offset_symbol_rates": [0.7, 1, 1.5], "level_db": levels} | more}


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (masked([25, 32, 40]), "write -40"),
        (masked([0, 32, 40]), "write -40"),
        (masked([-25, -32, -40], resolution_hz=30), "absurd"),
        (SWEEP | {"mask": {"offset_hz": [1.4, 3], "level_db": [-20, -30]}}, "absurd"),
        (SWEEP | {"analysis": {"acpr_adjacent_width_hz": 2.6}}, "adjacent width is 2.6 Hz"),
        (SWEEP | {"analysis": {"acpr_offset_hz": 5}}, "offset is 5 Hz"),
        (BAND | {"sweep": {"offset_hz": [-4, 4]}}, "under 1 kHz"),
        (SWEEP | {"signal": {"symbol_rate_hz": 27.5}}, "sample rate comes to only 110 Hz"),
        (limited("iq_offset_db", max=40), "write max = -40"),
        (limited("mer_db", min=-25), "never negative. Try min = 25"),
        (limited("npr_db", NPR, min=-19), "never negative"),
        (limited("evm_rms_pct", max=-30), "never negative"),
        (limited("evm_rms_pct", min=0), "could fail"),
        (limited("evm_rms_pct", min=0, max=100), "could fail"),
        (limited("efficiency_pct", max=100), "could fail"),
        (limited("ber", max=1), "could fail"),
        (limited("acpr_db", max=0), "could fail"),
        (limited("output_dbm", max=500), "absurd"),
        (limited("pae_pct", min=140), "absurd"),
        (limited("mer_db", min=9, where={"ibo_db": [12, 4]}), "ibo_db = 4 matches no row.*12 or 3"),
        (limited("mer_db", min=9, where={"obo_db": 6}), "does not set obo_db"),
        (limited("mer_db", min=9, where={"esn0_db": 6}), "does not set esn0_db"),
        (limited("mer_db", min=9, where={"constellation": "qpsk"}), "constellation = 16qam"),
        (limited("flatness_db", BAND, max=1, where={"frequency_hz": 2e9}), "over every frequency"),
        (limited("op1db_dbm", {"sequence": "cw"}, min=9, where={"input_dbm": 0}), "over every"),
        (
            {"sequence": "datasheet", "step": limited("mer_db", min=9, where={"ibo_db": 5})},
            "step 'sweep': limits.mer_db: where ibo_db = 5",
        ),
    ],
)
def test_a_slip_is_refused_before_anything_is_on(plan, message):
    with pytest.raises(InputError, match=message):
        load_plan(plan).checked(load_rig("transponder"))


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (SWEEP | {"analysis": {"acpr_adjacent_width_hz": 2600}}, "under 1 % of the symbol rate"),
        (masked([-25, 32, -40]), "allows +32 dB"),
        (limited("acpr_db", min=-30), "min and max are not swapped"),
        (limited("pae_pct", min=0.4), "give it in percent"),
        (limited("occupied_bandwidth_hz", min=2), "Check its prefix"),
        (SWEEP | {"signal": {"symbol_rate_hz": 1}}, "comes to only"),
        (limited("mer_db", min=9, where={"locked": True, "rolloff": 0.3, "input_dbm": -12}), None),
        (limited("evm_rms_pct", min=0, max=8, where={"predistortion": "None"}), None),
    ],
)
def test_what_is_only_unlikely_gets_a_warning(plan, message):
    warnings = load_plan(plan).checked(load_rig("linear"))[1]
    assert [message in text for text in warnings] == ([True] if message else [])


def test_analyze_refuses_an_absurd_acpr_channel_too():
    run(SWEEP | {"store": {"captures": True}}, out="run")
    with pytest.raises(InputError, match=r"adjacent width is 2\.6 Hz"):
        analyze("run/points/0/capture.sigmf-meta", acpr_adjacent_width_hz=2.6)


@pytest.mark.parametrize(("imbalance_db", "verdict"), [(-1, "fail"), (1, "fail"), (-0.1, "pass")])
def test_an_imbalance_is_judged_by_its_size(imbalance_db, verdict):
    rig = {"simulator": {"amplifier": "linear", "gain_imbalance_db": imbalance_db}}
    assert run(limited("gain_imbalance_db", max=0.2), rig=rig).attrs["verdict"] == verdict


@pytest.mark.parametrize(
    ("bounds", "verdict"),
    [
        ((None, 2.39e-3), "inconclusive"),
        ((None, 2.5e-3), "inconclusive"),
        ((2.5e-3, None), "inconclusive"),
        ((3e-3, 4e-3), "inconclusive"),
        ((None, 1.1e-3), "fail"),
        ((None, 4.5e-3), "pass"),
    ],
)
def test_an_interval_that_spans_a_bound_is_inconclusive_from_either_side(bounds, verdict):
    row = {"ber": 2.44e-3, "ber_low": 1.17e-3, "ber_high": 4.49e-3}
    assert Limit("ber", *bounds, {}).judge(row)[0] == verdict


@pytest.mark.parametrize(("rig", "obo_db"), [("dvb-ku", 2), ("soft-limiter", 3.3)])
@pytest.mark.long
def test_the_interval_of_a_mask_margin_is_its_scatter_from_seed_to_seed(rig, obo_db):
    plan = {"signal": QPSK | {"symbols": 2048}, "repeats": 24, "sweep": {"obo_db": obo_db}}
    table = run(
        plan | {"mask": {"offset_symbol_rates": [1, 1.02], "level_db": [-30, -30]}}, rig=rig
    )
    true_db, low, high = (
        table.mask_margin_db.mean(),
        table.mask_margin_db_low,
        table.mask_margin_db_high,
    )
    assert ((low < true_db) & (true_db < high)).sum() >= 21
    assert (table.mask_margin_db - low).mean() < 3.5 * table.mask_margin_db.std()
    assert not {"pass", "fail"} <= set(table.verdict)


@pytest.mark.parametrize(("rig", "ibo_db"), [("saleh", 12), ("soft-limiter", 8)])
def test_the_interval_of_npr_is_its_scatter_from_seed_to_seed(rig, ibo_db):
    rows = [run(NPR | {"seed": n, "sweep": {"ibo_db": ibo_db}}, rig=rig).iloc[0] for n in range(24)]
    values = np.array([[row.npr_db_low, row.npr_db, row.npr_db_high] for row in rows])
    true_db = values[:, 1].mean()
    assert ((values[:, 0] < true_db) & (true_db < values[:, 2])).sum() >= 20
    assert (values[:, 2] - values[:, 1]).mean() < 3.5 * values[:, 1].std()


@pytest.mark.long
def test_a_sweet_spot_above_the_first_crossing_is_named():
    plan = {"sequence": "max-output", "signal": QPSK, "search": {"acpr_db": -30}}
    table = run(plan, rig="dvb-ku", out="run")
    row = table.iloc[0]
    assert row.output_dbm == pytest.approx(19.6, abs=0.1)
    assert row.higher_range_from_dbm < 27.5 < row.higher_range_to_dbm
    outputs = [row.output_dbm + 2, row.higher_range_from_dbm + 0.05, row.higher_range_to_dbm - 0.05]
    acpr_db = run({"signal": QPSK, "sweep": {"output_dbm": outputs}}, rig="dvb-ku").acpr_db
    assert list(acpr_db <= -30) == [False, True, True]
    assert any("first crossing" in text for text in table.attrs["warnings"])
    assert run(plan, rig="rapp").higher_range_to_dbm.isna().all()


def test_am_pm_is_taken_up_to_saturation():
    found = run("cw", rig="dvb-ka").attrs["summary"]["groups"][0]
    ibo_db = np.arange(30, -0.01, -0.25)
    phase = np.degrees(np.unwrap(np.angle(dvb_tube("dvb-ka")(10 ** (-ibo_db / 20) + 0j))))
    steepest = np.abs(phase[6:] - phase[:-6]).max() / 1.5
    assert found["worst_am_pm_input_dbm"] <= found["psat_input_dbm"]
    assert found["worst_am_pm_deg_per_db"] == pytest.approx(steepest, rel=0.05)


def test_unequal_tones_put_im3_in_doubt_and_im3_is_plotted_against_spacing():
    # An echo adds to one tone and takes from the other.
    rig = {"simulator": {"echoes": [{"delay_s": 0.5e-6, "gain_db": -4, "phase_deg": -54}]}}
    plan = {"sequence": "two-tone", "sweep": {"ibo_db": 12, "spacing_hz": [1e4, 1e6]}}
    table = run(limited("im3_dbc", plan, max=-10), rig=rig, out="run")
    assert table.tone_imbalance_db[1] == pytest.approx(20 * np.log10(0.369 / 1.631), abs=0.1)
    assert list(table.verdict) == ["pass", "inconclusive"]
    assert "IM3 against spacing" in load_run("run").figures()


@pytest.mark.parametrize("kept", [[1], [1, 0], [0, 0], [0, 2]])
def test_a_resumed_run_matches_its_rows_to_its_points(kept):
    plan = limited("evm_rms_pct", {"signal": QAM, "sweep": {"ibo_db": [3, 12, 15]}}, max=12)
    whole, rows = run(plan, out="run"), Path("run/rows.jsonl")
    edited = "".join(np.array(rows.read_text().splitlines(True))[kept])
    rows.write_text(edited)
    again = run(plan, out="run", resume=True)
    assert again.equals(whole) and again.attrs["verdict"] == "fail"
    assert Path("run/rows-replaced-1.jsonl").read_text() == edited


def test_a_failed_unit_is_in_limits_csv_and_junit_xml():
    plan = {"sequence": "cw", "title": "A <b> & \x07", "cw": {"step_db": 2, "am_pm": False}}
    plan["limits"] = {"op1db_dbm": {"min": 28}, "gain_db": {"min": 9}}
    run(plan, rig="saleh", out="run", serial_number="=17")
    failed, passed = csv.DictReader(Path("run/limits.csv").read_text("utf-8-sig").splitlines())
    assert [failed[k] for k in ("serial_number", "figure", "verdict")] == [
        "'=17",
        "op1db_dbm",
        "fail",
    ]
    assert (
        float(failed["measured"]) == pytest.approx(25.88, abs=0.1) and passed["verdict"] == "pass"
    )
    suite = ElementTree.parse("run/junit.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["3", "1", "0"]
    assert "op1db_dbm, min 28" in suite.find("testcase/failure").get("message")


def test_a_run_with_no_limits_is_measured_and_not_passed(capsys):
    assert main(["run", "gain", "--out", "a"]) == 0
    out = capsys.readouterr().out
    assert "Measured" in out and "pass" not in out.lower()
    assert json.loads(Path("a/run.json").read_text())["verdict"] == "pass"


def test_a_run_that_never_connected_leaves_no_folder_and_a_refused_resume_warns_of_rf():
    plan = {"sequence": "two-tone", "sweep": {"input_dbm": -20}}
    with Rack("rs") as rack:
        rig = rack.rig()
        run(plan, rig=rig, out="done")
        with pytest.raises(InputError, match="cannot be resumed") as refusal:
            run(plan | {"seed": 2}, rig=rig, out="done", resume=True)
        assert "RF MAY STILL BE ON" in refusal.value.__notes__[0]
        rack.inject("dead", at=1)
        rig["source"]["timeout_s"] = 0.3
        with pytest.raises(InstrumentError):
            run(plan, rig=rig, out="never")
    assert not Path("never").exists()
