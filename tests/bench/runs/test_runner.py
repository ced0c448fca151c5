"""`ampbench run`, its folder, and what is left when it is stopped."""

import csv
import json
import re
import signal
import tomllib

import numpy as np
import pytest
import sigmf

from ampbench.bench import run
from ampbench.bench.cli import main
from ampbench.bench.runs import plan as plans
from ampbench.bench.runs.documents import run_document
from ampbench.bench.runs.folder import RunFolder
from ampbench.dsp.waveform import Waveform
from ampbench.instruments import InstrumentError
from ampbench.instruments.settings import Decibels, Settings, Values
from ampbench.instruments.simulator import simulator
from ampbench.sequences import Point, Result, Sequence

PLAN = '[signal]\nconstellation = "qpsk"\nsymbols = 512\n[sweep]\nibo_db = [12, 9, 6]\n'
FIXED = """ibo_db obo_db input_dbm output_dbm locked blind evm_rms_pct mer_db ber ber_low ber_high
bit_errors bits papr_db acpr_lower_db acpr_upper_db"""


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)

    def call(plan, *more):
        (tmp_path / "plan.toml").write_text(plan, "utf-8")
        status = main(["run", f"{tmp_path}/plan.toml", "--out", f"{tmp_path}/out", "--json", *more])
        out, err = capsys.readouterr()
        return status, json.loads(out, parse_constant=pytest.fail) if out else None, err

    return call


def test_the_demo_takes_a_new_folder_and_writes_a_report(tmp_path, capsys, monkeypatch):
    # The whole demo runs, and must pass, in .ci/wheel-check.
    monkeypatch.setattr(plans, "built_in", lambda _: {"demo": f"title = 'A & B'\n{PLAN}"})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs/demo-1").mkdir(parents=True)
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert "Verdict: Measured" in out and "(simulated)" in out and not err
    folder = tmp_path / "runs/demo-2"
    assert (folder / "report.pdf").read_bytes().startswith(b"%PDF")
    assert "A &amp; B" in (folder / "report.html").read_text("utf-8")
    traces = run_document(RunFolder(folder)).points[-1].traces
    assert {"spectrum", "ccdf", "transfer", "constellation"} <= {k.split(".")[0] for k in traces}


def test_the_folder_the_json_and_the_data_frame_agree(command, tmp_path):
    (tmp_path / "shape.json").write_text('{"points": [[1, 1], [1, -1], [-1, 1], [-1, -1]]}')
    case = '[[case]]\nname = "=1+1, é"\n[store]\ncaptures = true\n'
    status, result, _ = command(plan := PLAN.replace("qpsk", "shape.json") + case)
    out, rows = tmp_path / "out", result["rows"]
    assert (status, result["verdict"], [row["ibo_db"] for row in rows]) == (0, "pass", [12, 9, 6])
    assert all(row[key] is not None for row in rows for key in FIXED.split())
    absent = set(plans.load_plan("demo").sequence.figures) - set(rows[0])
    assert all(
        re.match("fer|coded_|frame|ldpc_|twin_|cfr_|predist", key) for key in absent
    )  # not asked for
    assert [json.loads(line) for line in (out / "rows.jsonl").read_text().splitlines()] == rows
    table = list(csv.DictReader((out / "results.csv").read_text("utf-8-sig").splitlines()))
    assert table[0]["case"] == "'=1+1, é"
    assert [float(row["acpr_db"]) for row in table] == [row["acpr_db"] for row in rows]
    assert list(run(tmp_path / "plan.toml").mer_db) == [row["mer_db"] for row in rows]

    record = json.loads((out / "run.json").read_text())
    assert record["version"] == 1 and record["plan"]["settings"] == tomllib.loads(plan)
    assert (out / "inputs/plan.toml").read_text("utf-8") == plan
    copy = out / record["plan"]["files"]["shape.json"]
    assert copy.read_bytes() == (tmp_path / "shape.json").read_bytes()

    sent = sigmf.fromfile(out / "points/2/sent.sigmf-meta")
    capture = sigmf.fromfile(out / "points/2/capture.sigmf-meta").read_samples()
    symbols = np.load(out / "points/2/symbols.npy")
    assert sent.get_global_field("core:datatype") == "cf32_le" and capture.size == 4 * 512
    assert np.abs(symbols) == pytest.approx(np.ones(512))
    assert abs(np.corrcoef(sent.read_samples()[::4], symbols)[0, 1]) > 0.98


@pytest.mark.parametrize(
    ("more", "verdict", "rows"),
    [
        ("[limits]\nibo_db = [{ max = 20 }, { min = 7 }]", "fail", ["pass", "pass", "fail"]),
        ("[limits]\nmer_db = { min = 9, where = { blind = false } }", "fail", [None] * 3),
        (
            "esn0_db = -40\n[limits]\nevm_rms_pct = { max = 99 }",
            "inconclusive",
            ["inconclusive"] * 3,
        ),
        ("esn0_db = -40", "inconclusive", [None] * 3),
    ],
)
def test_a_run_that_does_not_pass_has_status_1(command, more, verdict, rows):
    status, result, _ = command(PLAN + more)
    assert (status, result["verdict"]) == (1, verdict)
    assert [row["verdict"] for row in result["rows"]] == rows


def test_a_folder_is_never_overwritten_nor_made_for_a_bad_plan(command, tmp_path):
    assert command(PLAN + "obo_db = 3")[0] == 2 and not (tmp_path / "out").exists()
    (tmp_path / "out").mkdir()
    (tmp_path / "out/run.json").write_text("mine")
    status, _, err = command(PLAN)
    assert status == 2 and "never overwrites" in err
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["mine"]


def fault():
    raise InstrumentError("The cable fell out.")


@pytest.mark.parametrize(
    ("stop", "expected"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), 130),
        (lambda: signal.raise_signal(signal.SIGTERM), 143),
        (fault, 3),
    ],
)
def test_a_stopped_run_turns_rf_off_and_keeps_its_rows(
    command, tmp_path, monkeypatch, stop, expected
):
    capture, sources = simulator.SimulatedReceiver.capture, []

    def stop_at_the_third(self, *args, **keys):
        sources.append(self._source)
        if len(sources) == 3:
            assert self._source.on
            stop()
        return capture(self, *args, **keys)

    monkeypatch.setattr(simulator.SimulatedReceiver, "capture", stop_at_the_third)
    status, result, _ = command(PLAN + "[limits]\nmer_db = { min = 1 }")
    assert (status, result["verdict"], len(result["rows"])) == (expected, "aborted", 2)
    assert not sources[0].on
    with (tmp_path / "out/rows.jsonl").open("a") as log:
        log.write('{"ibo_db": 6, "mer')  # as a crash would leave it
    document = run_document(RunFolder(tmp_path / "out"))
    assert (document.verdict, len(document.points)) == ("aborted", 2)
    assert document.limits[0]["verdict"] == "inconclusive"
    assert len((tmp_path / "out/results.csv").read_text().splitlines()) == 3


def test_a_failed_report_loses_no_rows(command, tmp_path, monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: 1 / 0)
    _, result, err = command(PLAN)
    assert "report could not be written" in err
    assert RunFolder(tmp_path / "out").rows() == result["rows"] and len(result["rows"]) == 3


def test_a_clipped_capture_is_flagged_and_passes_nothing(command, tmp_path):
    (tmp_path / "rig.toml").write_text("[simulator]\nadc_bits = 12\nadc_full_scale_dbm = 28.5")
    _, result, err = command(
        PLAN + "[limits]\nmer_db = { min = 1 }", "--rig", f"{tmp_path}/rig.toml"
    )
    assert result["rows"][2]["clipped"] and result["verdict"] == "inconclusive" and "clipped" in err


class ToneSettings(Settings):
    input_dbm: Values[Decibels]


class Tone(Sequence):
    settings_model, figures, headline = ToneSettings, ("gain_db",), ("gain_db",)

    def points(self, rig):
        return [Point({"input_dbm": level}, level) for level in self.settings.input_dbm]

    def waveform(self, point):
        return Waveform(np.ones(16, complex), 1e6)

    def acquire(self, point, rig):
        rig.play(self.waveform(point), input_dbm=point.input_dbm)
        return rig.capture(16, sample_rate_hz=1e6)

    def analyse(self, point, capture):
        output_dbm = 20 * np.log10(np.abs(capture.samples).mean()) + capture.scale_dbm
        return Result({"gain_db": output_dbm - point.input_dbm})


def test_the_runner_takes_any_sequence():
    plan = {"sequence": Tone, "input_dbm": [-9, 2], "limits": {"gain_db": {"min": 29}}}
    table = run(plan, rig="soft-limiter")
    assert list(table.gain_db) == pytest.approx([30, 28], abs=1e-4)
    assert list(table.verdict) == ["pass", "fail"] and table.attrs["verdict"] == "fail"
