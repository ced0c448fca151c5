"""What users stored with an earlier release opens whole. stored/ has a folder for each.

In each folder, outputs.json has what that release itself made of the files.
"""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from ampbench.bench import load_run, run
from ampbench.bench.cli import main
from ampbench.bench.runs.folder import write_csv
from ampbench.bench.runs.plan import load_plan
from ampbench.bench.runs.verdict_files import LIMIT_COLUMNS, junit_xml, limit_rows
from ampbench.dsp import Waveform
from ampbench.dsp.predistort.link_gradient import BlockLink
from ampbench.instruments import load_model, load_predistorter, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.formats import load_constellation, open_recording
from ampbench.instruments.formats.links import load_link

STORED = Path(__file__).with_name("stored")
LABELS = np.arange(64) ** 2 // 5 % 8


@pytest.fixture
def first(tmp_path):
    return shutil.copytree(STORED / "1", tmp_path / "stored")


@pytest.fixture
def second(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "2", tmp_path / "stored"))
    return Path.cwd()


def sent_waveform():
    sent = open_recording(STORED / "1/run/points/0/sent.sigmf-meta")
    return Waveform(sent.read()[0], sent.sample_rate_hz)


def first_outputs(folder):
    waveform = sent_waveform()
    return {
        "constellation": load_constellation(folder / "constellation.json").points,
        "static": load_predistorter(folder / "run/points/0/predistorter.json")(LABELS),
        "dynamic": load_predistorter(folder / "dynamic.json")(LABELS),
        "sample": load_predistorter(folder / "sample.json")(waveform).samples,
        "model": load_model(folder / "model.json")(waveform.samples / 2),
        "capture": open_recording(folder / "run/points/0/capture.sigmf-meta").read()[0],
    }


def second_outputs(folder):
    link = load_link(folder / "link.json")
    values = {"link": link.predistorter(np.arange(16))}
    for name in "inverse", "sample":
        predistorter = load_predistorter(folder / f"{name}.json")
        waveform = replace(sent_waveform(), sample_rate_hz=predistorter.sample_rate_hz)
        values[name] = predistorter(waveform).samples
    return values


@pytest.mark.parametrize(("release", "outputs"), [("1", first_outputs), ("2", second_outputs)])
def test_each_file_gives_what_it_gave(release, outputs):
    wanted = json.loads((STORED / release / "outputs.json").read_text())
    for name, found in outputs(STORED / release).items():
        before = np.array([1, 1j]) @ wanted[name]
        assert found[:24] == pytest.approx(before, abs=1e-5 * np.abs(before).max()), name


def test_a_block_predistorter_descends_as_far_through_the_same_link():
    # Its symbols are no fixed result: the cost has a flat valley, along which a change of 1e-7 in
    # the start, such as another processor's rounding, moves them by 6 % and the cost by 0.8 %.
    block = load_predistorter(STORED / "1/block.json")
    link, wanted = BlockLink(block.link, LABELS.size), block.constellation.points[LABELS]
    assert link.slopes(wanted, wanted).loss == pytest.approx(2.696405e-3, rel=1e-5)  # at 619c716
    assert link.slopes(block(LABELS), wanted).loss == pytest.approx(8.133e-4, rel=0.015)


def test_a_run_folder_gives_its_report_and_its_plan_runs_again(first):
    row = json.loads((first / "run/rows.jsonl").read_text())
    assert main(["report", str(first / "run")]) == 0
    page = (first / "run/report.html").read_text("utf-8")
    assert "A stored run" in page and f"{row['mer_db']:.2f}" in page and "Spectrum" in page
    again = run(first / "plan.toml", rig=first / "rig.toml").iloc[0]
    assert row.keys() <= set(again.index)
    assert again.output_dbm == pytest.approx(row["output_dbm"], abs=0.05)


@pytest.mark.parametrize("rig", ["1/pluto.toml", "2/rig.toml"])
def test_a_calibrated_rig_keeps_its_floor(rig):
    assert load_rig(STORED / rig).floor(1e6)["mer_db"] > 30  # loading touches no instrument


def test_a_production_run_keeps_its_uncertainty_and_its_certificate(second):
    assert load_run("run").table.gain_db_u[0] == pytest.approx(0.325, abs=0.001)
    assert main(["report", "run", "--short"]) == 0
    page = (second / "run/certificate.html").read_text("utf-8")
    for text in "Example Test House", "SN17", "30.00 ± 0.33", "guard band", "C-20417":
        assert text in page


def test_stored_plans_keep_their_steps_and_carriers(second):
    assert list(load_plan("plan.toml").steps) == ["Gain", "Harmonics"]
    assert main(["check", "plan.toml", "--rig", "rig.toml"]) == 0
    assert main(["check", "signals.toml", "--rig", "saleh"]) == 0


def test_a_keysight_waveform_keeps_its_rate():
    recording = open_recording(STORED / "2/arb.bin")
    assert (recording.sample_rate_hz, recording.read()[0].size) == (4e6, 512)


@pytest.mark.parametrize("name", ["link.json", "designed-link.json"])
def test_a_link_keeps_its_rates(name):
    link, stored = load_link(STORED / "2" / name), json.loads((STORED / "2" / name).read_text())
    for key in "symbol_rate_hz", "rolloff", "bit_rate_bps", "ibo_db", "required_psat_n0_dbhz":
        assert getattr(link, key) == pytest.approx(stored[key])


def table(path):
    lines = Path(path).read_text("utf-8-sig").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def assert_keeps_its_cells(old_path, new_path):
    """Other programs read these tables, so a later release may only add columns."""
    old = table(old_path)
    assert old == [{key: row[key] for key in old[0]} for row in table(new_path)], old_path


def test_tables_for_other_programs_keep_their_columns(second):
    assert main(["export", "sample.json", "--out", "again.csv", "--bits", "16"]) == 0
    assert_keeps_its_cells("table.csv", "again.csv")
    assert main(["lot", "run", "--out", "again"]) == 0
    for name in "summary.csv", "units.csv", "parameters.csv":
        assert_keeps_its_cells(f"lot/{name}", f"again/{name}")


def test_verdict_files_keep_their_content(second):
    record = json.loads(Path("run/run.json").read_text("utf-8"))
    write_csv(Path("again.csv"), limit_rows(record), LIMIT_COLUMNS)
    assert_keeps_its_cells("run/limits.csv", "again.csv")
    stored = ElementTree.canonicalize(from_file="run/junit.xml")
    assert ElementTree.canonicalize(junit_xml(record)) == stored


def test_a_labs_profile_drives_its_generator(second):
    with Rack("siglent", roles=["power_meter"], dirty=True) as rack:
        tables = rack.rig()
        address, path = tables["source"]["address"], str(second / "profile.toml")
        with load_rig(tables | {"source": {"address": address, "profile": path}}) as rig:
            rig.play(Waveform(np.ones(64, complex), 1e6), input_dbm=-20)
            assert rack.input_dbm == pytest.approx(-20, abs=0.02)
            limits = rig.instruments["source"].limits
        assert (limits.frequency_hz, limits.level_dbm) == ((9e3, 3.2e9), (-110, 13))
        assert not rack.rf_on
