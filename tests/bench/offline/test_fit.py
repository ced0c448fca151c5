"""`ampbench fit` and `apply`, as a user runs them."""

import json

import numpy as np
import pytest
from command_output import printed, refused

from ampbench.bench import run
from ampbench.dsp.errors import InputError
from ampbench.dsp.transmit import shape
from ampbench.instruments.formats.models import load_curve

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    symbols = np.random.default_rng(1).standard_normal((2, 1000, 2)) @ [1, 1j]
    x, other = (shape(each, sps=4, rolloff=0.3) for each in symbols)
    for name, z in {"x": x, "y": np.tanh(abs(x)) * x / abs(x), "other": other}.items():
        np.save(name, z)


@pytest.mark.long
def test_the_twin_of_a_real_doherty_predicts_it_and_can_be_predistorted(shared, tmp_path, capsys):
    data, model = shared / "recordings/opendpd/APA_200MHz", tmp_path / "apa.json"
    files = ["--input", data / "train_input.csv", "--output", data / "train_output.csv"]
    found = printed(
        capsys, "fit", *files, "--sample-rate", "983.04M", "--count", 20_000, "--out", model
    )
    printed(capsys, "apply", model, "--input", data / "test_input.csv", "--out", tmp_path / "y.npy")
    y = np.loadtxt(data / "test_output.csv", delimiter=",", skiprows=1) @ [1, 1j]
    nmse_db = 20 * np.log10(np.linalg.norm(np.load(tmp_path / "y.npy") - y) / np.linalg.norm(y))
    assert nmse_db < -38.6 and found["nmse_db"] == pytest.approx(nmse_db, abs=0.6)
    signal = {"constellation": "64qam", "symbol_rate_hz": 163.84e6, "rolloff": 0.2, "symbols": 4096}
    plan = {"signal": signal | {"sample_rate_hz": 983.04e6}, "predistortion": {"symbols": 4096}}
    plan["sweep"] = {"obo_db": 9, "predistortion": ["none", "sample"]}
    table = run(plan, rig={"simulator": {"amplifier": str(model)}})
    assert table.output_dbm[1] == pytest.approx(table.output_dbm[0], abs=0.02)
    assert table.acpr_db[1] < table.acpr_db[0] - 18


def test_the_twin_of_a_run_stands_in_for_its_rig(tmp_path, capsys, no_report):
    rig = {"simulator": {"filters": "dvb"}, "amplifier": {"gain_db": 41, "saturated_dbm": 47}}
    plan = {"signal": {"symbols": 4096}, "sweep": {"ibo_db": [9, 1]}, "store": {"captures": True}}
    run(plan, rig=rig, out=tmp_path / "run")
    model = tmp_path / "twin.json"
    found = printed(
        capsys, "fit", tmp_path / "run", "--model", "filter-curve-filter", "--out", model
    )
    assert found["nmse_db"] < -45 and "Row 1" in found["warnings"][0]
    assert [found["gain_db"], found["saturated_dbm"]] == pytest.approx([41, 47], abs=0.15)
    plan = {
        "signal": {"symbols": 4096, "seed": 5, "sample_rate_hz": 140e6},
        "sweep": {"input_dbm": [8, 17]},
    }
    real, twin = run(plan, rig=rig), run(plan, rig={"simulator": {"amplifier": str(model)}})
    for key in "output_dbm", "mer_db", "acpr_db":
        assert twin[key][0] == pytest.approx(real[key][0], abs=0.2)
    assert [w[:6] for w in twin.attrs["warnings"] if "outside the range" in w] == ["Row 1:"]
    assert "Choose from 0, 1" in refused(
        capsys, "fit", tmp_path / "run", "--point", 7, "--out", model
    )


def test_bad_input_is_refused_by_name_and_nothing_is_written(pair, tmp_path, capsys):
    fit = ["fit", "--out", "m.json", "--input", "x.npy", "--output"]
    assert "other.npy: The input and the output are unrelated" in refused(capsys, *fit, "other.npy")
    assert "too short" in refused(capsys, *fit, "y.npy", "--count", 500)
    assert "Did you mean 'saleh'" in refused(capsys, *fit, "y.npy", "--model", "salah")
    assert "same file" in refused(capsys, *fit, "x.npy")
    assert "no run's folder" in refused(capsys, "fit", ".", "--out", "m.json")
    apply = ["apply", "m.json", "--input", "x.npy", "--out", "z.npy"]
    assert "m.json: there is no such file" in refused(capsys, *apply)
    printed(capsys, *fit, "y.npy", "--model", "gmp", "--sample-rate", "1M")
    assert "fitted at 1000000 S/s" in refused(capsys, *apply, "--sample-rate", "2M")
    model = tmp_path / "m.json"
    plain = json.loads(model.read_text())
    for change, message in [
        ({"output_scale": 2.0}, "m.json was altered"),
        ({"parameters": {}}, "damaged"),
        ({"version": 9}, "Upgrade"),
        ({"format": "x"}, "is no model"),
    ]:
        model.write_text(json.dumps(plain | change))
        assert message in refused(capsys, *apply)
    assert not (tmp_path / "z.npy").exists()
    model.write_text(json.dumps(plain | {"sample_rate_hz": 1000000}, indent=2, sort_keys=True))
    assert printed(capsys, *apply)["samples"] == np.load("z.npy").size == 4000


@pytest.mark.parametrize("cell", ["", ",", ", ", ',""'])
def test_an_empty_phase_column_is_not_taken_for_no_am_pm(tmp_path, cell):
    path = tmp_path / "curve.csv"
    path.write_text(f"ibo_db,obo_db,Phase (deg)\n0,0{cell}\n10,6{cell}\n20,16{cell}\n")
    with pytest.raises(InputError, match=r"curve\.csv.*(empty|missing)"):
        load_curve(path)


def test_the_report_of_a_degradation_ranks_and_says_where_it_found_no_minimum(tmp_path):
    plan = {"sequence": "total-degradation", "signal": {"symbols": 2048}}
    plan["sweep"] = {"ibo_db": [12, 9], "predistortion": ["none", "static"]}
    table = run(plan, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "Minimum not bracketed" in page and f"{table.total_degradation_db.min():.2f} ±" in page
    assert page.index("static predistortion</td>") < page.index("no predistortion</td>")
