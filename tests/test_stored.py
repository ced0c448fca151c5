"""What users stored with an earlier release opens whole. stored/ has a folder for each."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ampbench.bench import run
from ampbench.bench.cli import main
from ampbench.dsp import Waveform
from ampbench.instruments import load_model, load_predistorter, load_rig
from ampbench.instruments.formats import load_constellation, open_recording


@pytest.fixture(params=sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def outputs(folder):
    """Return a few values from each stored thing; outputs.json has what its release gave."""
    labels, sent = (
        np.arange(64) ** 2 // 5 % 8,
        open_recording(folder / "run/points/0/sent.sigmf-meta"),
    )
    waveform = Waveform(sent.read()[0], sent.sample_rate_hz)
    values = {
        "constellation": load_constellation(folder / "constellation.json").points,
        "static": load_predistorter(folder / "run/points/0/predistorter.json")(labels),
        "dynamic": load_predistorter(folder / "dynamic.json")(labels),
        "block": load_predistorter(folder / "block.json")(labels),
        "sample": load_predistorter(folder / "sample.json")(waveform).samples,
        "model": load_model(folder / "model.json")(waveform.samples / 2),
        "capture": open_recording(folder / "run/points/0/capture.sigmf-meta").read()[0],
    }
    return {name: found[:24] for name, found in values.items()}


def test_each_file_gives_what_it_gave(stored):
    wanted = json.loads((stored / "outputs.json").read_text())
    for name, found in outputs(stored).items():
        before = np.array([1, 1j]) @ wanted[name]
        # A block is solved afresh by descent, so it depends on the processor's rounding.
        tolerance = 1e-2 if name == "block" else 1e-5
        assert found == pytest.approx(before, abs=tolerance * np.abs(before).max()), name


def test_a_run_folder_gives_its_report_and_its_plan_runs_again(stored):
    row = json.loads((stored / "run/rows.jsonl").read_text())
    assert main(["report", str(stored / "run")]) == 0
    page = (stored / "run/report.html").read_text("utf-8")
    assert "A stored run" in page and f"{row['mer_db']:.2f}" in page and "Spectrum" in page
    again = run(stored / "plan.toml", rig=stored / "rig.toml").iloc[0]
    assert row.keys() <= set(again.index)
    assert again.output_dbm == pytest.approx(row["output_dbm"], abs=0.05)


def test_a_calibrated_rig_keeps_its_floor(stored):
    rig = load_rig(stored / "pluto.toml")  # which touches nothing
    assert rig.floor(1e6)["mer_db"] > 30
