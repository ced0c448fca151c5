"""The sweep on the simulator, against closed forms."""

import json

import numpy as np
import pytest
import scipy.special

from ampbench.bench import run
from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.errors import InputError
from ampbench.dsp.predistort import StaticPredistorter
from ampbench.instruments import load_predistorter, load_rig, save_predistorter
from ampbench.sequences.core import drive
from ampbench.sequences.dpd.settings import PredistortionSettings
from ampbench.sequences.dpd.task import TrainingTask
from ampbench.sequences.dpd.trainers import TRAINERS
from ampbench.sequences.stimuli.carrier import Signal
from ampbench.sequences.stimuli.modulated import SignalSettings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


def sweep(rig="linear", constellation="16qam", symbols=1024, out=None, tables=None, **axes):
    plan = {"signal": {"constellation": constellation, "symbols": symbols}, "sweep": axes}
    plan["predistortion"] = {"symbols": 1024}
    return run(plan | (tables or {}), rig=rig, out=out)


def test_a_linear_amplifier_gives_the_signal_back():
    row = sweep(input_dbm=-10, rolloff=0.25, symbols=8192).iloc[0]
    assert [row.ibo_db, row.obo_db, row.output_dbm] == pytest.approx([10, 10, 20], abs=1e-3)
    assert row.locked and row.blind and row.simulated and not row.clipped
    assert row.evm_rms_pct < 0.05 and row.acpr_db < -80
    assert row.bit_errors == 0 and row.ber_high == pytest.approx(3.69 / row.bits, rel=0.01)
    assert row.occupied_bandwidth_hz / 27.5e6 == pytest.approx(1.103, abs=0.01)
    assert row.papr_db == pytest.approx(row.input_papr_db, abs=0.4)


@pytest.mark.parametrize(
    ("axes", "esn0_db"),
    [
        ({"esn0_db": 14}, 14),
        ({"ebn0_db": 10, "code_rate": "3/4", "sample_rate_hz": 70e6}, 10 + 10 * np.log10(3)),
        ({"psnr_db": 23, "rolloff": 0.9}, 14),
    ],
)
def test_added_noise_gives_the_closed_form_mer_and_ber(axes, esn0_db):
    row = sweep(ibo_db=9, symbols=16384, **axes).iloc[0]
    assert [row.esn0_db, row.obo_db] == pytest.approx([esn0_db, 9], abs=1e-3)
    assert row.mer_db == pytest.approx(esn0_db, abs=0.15)
    q = scipy.special.erfc(np.array([1, 3, 5]) * np.sqrt(10 ** (esn0_db / 10) / 10)) / 2
    ber = (3 * q[0] + 2 * q[1] - q[2]) / 4
    assert row.ber_theory == pytest.approx(ber, rel=0.01)
    assert abs(row.bit_errors - ber * row.bits) < 4 * np.sqrt(ber * row.bits)


def test_a_row_follows_from_the_seed_and_repeat_and_not_from_its_neighbours():
    rig = {"simulator": {"noise_dbm_hz": -90}}
    many = sweep(rig, ibo_db=[15, 12], esn0_db=[25, 30], tables={"repeats": 2})
    alone = sweep(rig, ibo_db=12, esn0_db=30)
    assert many.mer_db.nunique() == 8
    assert many.loc[5, alone.columns].dropna().to_dict() == alone.loc[0].dropna().to_dict()
    assert sweep(rig, ibo_db=12, esn0_db=30, seed=2).mer_db[0] != alone.mer_db[0]


def test_compared_cases_meet_the_same_data_and_noise():
    table = sweep(ibo_db=[20, 10], esn0_db=15)
    assert table.bit_errors[0] == table.bit_errors[1] > 0


def test_a_short_prbs_has_few_distinct_symbols():
    assert sweep(ibo_db=9, data="PRBS9").distinct_symbols[0] == 511


def test_the_modulators_faults_are_read_back():
    faults = {"gain_imbalance_db": 0.4, "quadrature_error_deg": -2, "iq_offset_db": -30}
    others = {"amplifier": "linear", "carrier_offset_hz": 2e5, "clock_offset_ppm": 30}
    row = sweep({"simulator": faults | others}, ibo_db=9, symbols=8192).iloc[0]
    assert row[list(faults)].to_dict() == pytest.approx(faults, abs=0.1)
    assert row.offset_hz == pytest.approx(2e5, abs=100) and row.acpr_lower_db < -80


@pytest.mark.parametrize("name", ["linear", "saleh", "rapp", "dvb-ku", "transponder"])
def test_levelling_reaches_its_target_from_below(name, monkeypatch):
    signal = Signal(SignalSettings(symbols=1024), named_constellation("16qam"))
    sent, shoot, shots = (
        signal.shaped(signal.constellation.points[signal.labels()]),
        drive.shoot,
        [],
    )
    monkeypatch.setattr(
        drive, "shoot", lambda *args, **keys: shots.append(shoot(*args, **keys)) or shots[-1]
    )
    with load_rig(name) as rig:
        shot = drive.drive_to(rig, sent, drive.Drive("obo_db", 2.5), None)
    assert shot.output_dbm == pytest.approx(27.5, abs=0.01)
    assert max(each.output_dbm for each in shots) < 27.7 and len(shots) < 12


def test_an_output_out_of_reach_is_marked_and_the_rating_holds():
    table = sweep("saleh", obo_db=[6, 0.1])
    assert list(table.levelled) == [True, False] and table.attrs["verdict"] == "inconclusive"
    assert table.obo_db[1] > 0.5 and table.ibo_db[1] > -4
    rated = {"simulator": {"amplifier": "linear"}, "amplifier": {"max_input_dbm": -12}}
    row = sweep(rated, output_dbm=20).iloc[0]
    assert (row.input_dbm, row.levelled, row.target_output_dbm) == (-12, False, 20)


def test_static_predistortion_helps_at_equal_input_and_at_equal_output():
    both = ["none", "static"]
    table = sweep("dvb-ka", "16apsk-3/4", ibo_db=6, predistortion=both)
    assert list(table.ibo_db) == [6, 6] and table.mer_db[1] > table.mer_db[0] + 2
    table = sweep("dvb-ka", "16apsk-3/4", obo_db=3, predistortion=both)
    assert list(table.obo_db) == pytest.approx([3, 3], abs=0.01)
    assert table.mer_db[1] > table.mer_db[0] + 2 and table.training[1] == "converged"


def test_training_has_data_of_its_own_with_every_label():
    signal = Signal(SignalSettings(symbols=8192), named_constellation("256qam"))
    labels = signal.training_labels(8192)
    assert np.bincount(labels).min() == 32 and np.mean(labels == signal.labels()) < 0.01


def test_divergence_stops_keeps_the_best_and_says_so():
    tables = {"predistortion": {"step": 3.0, "symbols": 1024}}
    table = sweep("dvb-ka", ibo_db=12, predistortion=["none", "static"], tables=tables)
    assert table.training[1] == "diverged" and table.mer_db[1] >= table.mer_db[0] - 0.01
    assert any("diverged" in warning for warning in table.attrs["warnings"])


def test_a_saved_predistorter_plays_the_same_samples(tmp_path):
    tables = {
        "predistortion": {"step": 0.6, "iterations": 3, "symbols": 1024},
        "store": {"captures": True},
    }
    first = sweep("saleh", ibo_db=9, predistortion="static", out=tmp_path / "a", tables=tables)
    saved = tmp_path / "a/points/0/predistorter.json"
    again = sweep("saleh", ibo_db=9, predistortion=str(saved), out=tmp_path / "b", tables=tables)
    a, b = ((tmp_path / f"{name}/points/0/sent.sigmf-data").read_bytes() for name in "ab")
    assert a == b and first.mer_db[0] == again.mer_db[0]
    assert (
        np.abs(load_predistorter(saved).points - named_constellation("16qam").points).max() > 0.05
    )
    with pytest.raises(InputError, match="trained for 16qam"):
        sweep(constellation="16apsk-3/4", ibo_db=9, predistortion=str(saved))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": None}, "no predistorter"),
        ({"points": [[1, 0]]}, "1 points"),
        ({"points": "x"}, "damaged"),
        ({"points": [[1, 0], [float("nan"), 0]]}, "not finite"),
    ],
)
def test_a_damaged_predistorter_is_refused_by_name(tmp_path, change, message):
    save_predistorter(
        path := tmp_path / "p.json", StaticPredistorter.neutral(named_constellation("bpsk"))
    )
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=rf"p\.json.*{message}"):
        load_predistorter(path)


def test_training_stops_short_of_the_peak_rating():
    signal = Signal(SignalSettings(symbols=1024), named_constellation("16qam"))
    labels = signal.training_labels(1024)
    papr_db = load_rig().guard.papr_db(signal.shaped(signal.constellation.points[labels]))
    rated = {"simulator": {}, "amplifier": {"max_peak_input_dbm": papr_db + 0.01}}
    with load_rig(rated) as rig:
        task = TrainingTask(rig, signal, PredistortionSettings(symbols=1024))
        training = TRAINERS["static"].train(task, drive.Drive("input_dbm", 0))
    assert training.outcome == "rating" and "rating" in training.warning
    assert (training.predistorter.points == signal.constellation.points).all()
