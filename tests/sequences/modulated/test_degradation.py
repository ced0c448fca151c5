"""Total degradation and the trained predistorters, against published and independent figures."""

import json

import numpy as np
import pytest
from transponder import output_lines, required_psnr_db

from ampbench.bench import run
from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.errors import InputError
from ampbench.instruments import load_rig
from ampbench.instruments.simulator.simulator import SimulatedSource

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRANSPONDER = {"amplifier": "dvb-ka", "filters": "dvb"}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


def degradation(rig="transponder", symbols=16384, out=None, tables=None, **axes):
    plan = {"sequence": "total-degradation", "signal": {"symbols": symbols}, "sweep": axes}
    plan |= {"store": {"captures": True}, "predistortion": {"symbols": min(symbols, 4096)}}
    return run(plan | (tables or {}), rig=rig, out=out)


def sent(folder, row=0):
    return np.fromfile(folder / f"points/{row}/sent.sigmf-data", np.complex64)


def test_a_linear_amplifier_degrades_by_its_back_off_alone():
    table = degradation("linear", ibo_db=5, constellation=["16apsk-3/4", "32apsk-4/5"])
    assert list(table.linear_esn0_db) == pytest.approx([9.49, 13.03], abs=0.01)
    assert (table.total_degradation_db_low < 5).all() and (
        table.total_degradation_db_high > 5
    ).all()
    assert (table.total_degradation_db_high - table.total_degradation_db_low < 0.1).all()


def test_without_predistortion_it_finds_the_reference_minima_and_ranks_by_power():
    cases = [{"name": "32", "ibo_db": [10, 7.5, 5.5]}]
    cases += [{"name": "16", "ibo_db": [7, 4], "constellation": "16apsk-3/4"}]
    table = degradation(tables={"case": cases})
    best = table.attrs["summary"]["groups"]
    assert [(g["case"], g["best_ibo_db"], g["bracketed"]) for g in best] == [
        ("16", 4, False),
        ("32", 7.5, True),
    ]
    assert [g["best_total_degradation_db"] for g in best] == pytest.approx([2.64, 4.66], abs=0.15)


@pytest.mark.parametrize(
    ("method", "ibo_db", "most_db"),
    [("static", 4.5, 3.3), ("dynamic", 3, 2.75), ("block", 2, 2.35)],
)
@pytest.mark.long
def test_each_predistorter_meets_its_target_on_a_separate_model(
    shared, tmp_path, method, ibo_db, most_db
):
    row = degradation(symbols=8192, predistortion=method, ibo_db=ibo_db, out=tmp_path).iloc[0]
    symbols, points = (
        np.load(tmp_path / "points/0/symbols.npy"),
        named_constellation("32apsk-4/5").points,
    )
    lines = output_lines(shared / "dvbs2", sent(tmp_path), symbols.size, ibo_db)
    psnr_db = required_psnr_db(lines, symbols, points, 4, draws=4)
    assert row.total_degradation_db < most_db and row.training == "converged"
    assert row.required_psnr_db == pytest.approx(psnr_db, abs=0.12)  # four draws scatter by 0.045


def test_a_real_radios_offsets_and_noise_cost_almost_nothing():
    faults = {
        "carrier_offset_hz": 3e5,
        "clock_offset_ppm": 80,
        "linewidth_hz": 30,
        "noise_dbm_hz": -95,
    }
    clean, rough = (
        degradation({"simulator": TRANSPONDER | more}, 4096, predistortion="block", ibo_db=2)
        for more in ({}, faults)
    )
    assert 0 < rough.total_degradation_db[0] - clean.total_degradation_db[0] < 0.08


def test_weighing_splatter_buys_acpr_cheaply():
    weighed = {"predistortion": {"splatter_weight": 4, "symbols": 4096}}
    free, quiet = (
        degradation(symbols=4096, predistortion="block", ibo_db=3, tables=t)
        for t in (None, weighed)
    )
    assert quiet.acpr_db[0] < free.acpr_db[0] - 4
    assert quiet.total_degradation_db[0] < free.total_degradation_db[0] + 0.5


def test_measured_centroids_win_back_part_of_the_loss():
    centroid = {"analysis": {"demapper": "centroid"}}
    nominal, better = (degradation(symbols=4096, ibo_db=7.5, tables=t) for t in (None, centroid))
    gain_db = nominal.total_degradation_db[0] - better.total_degradation_db[0]
    assert 0.5 < gain_db < nominal.distortion_loss_db[0]


def test_the_decoder_agrees_with_the_information_and_with_a_coded_sweep():
    fec = {"rate": "3/4", "frame": "short", "fer": 0.1}
    link = {"constellation": "16apsk-3/4", "ibo_db": 6, "symbols": 4096}
    decoded = degradation(tables={"fec": fec | {"criterion": "decoder"}}, **link).iloc[0]
    estimated = degradation(tables={"fec": fec}, **link).iloc[0]
    assert decoded.total_degradation_db == pytest.approx(estimated.total_degradation_db, abs=0.2)
    assert 0.2 < decoded.linear_esn0_db - estimated.linear_esn0_db < 0.8
    around = decoded.required_psnr_db + np.array([-0.6, 0.4])
    coded = degradation(tables={"sequence": "sweep", "fec": fec}, psnr_db=around, **link)
    assert list(coded.fer) == [1, 0] and (coded.frames == 20).all() and coded.ber[1] > 0.03
    assert coded.coded_ber[0] > 0.01 and coded.coded_ber[1] == 0 < coded.coded_ber_high[1]


def test_a_signal_that_no_power_can_carry_has_no_figure():
    table = degradation(symbols=2048, constellation="256apsk-3/4", ibo_db=0)
    assert table.total_degradation_db.isna().all()
    assert any("No power is enough" in warning for warning in table.attrs["warnings"])


@pytest.mark.parametrize(
    ("axes", "message"),
    [({"esn0_db": 9}, "Remove esn0_db"), ({"constellation": "16qam"}, "needs a code rate")],
)
def test_a_plan_that_makes_no_sense_is_refused(axes, message):
    with pytest.raises(InputError, match=message):
        degradation(ibo_db=5, **axes)


@pytest.mark.parametrize("method", ["dynamic5", "inverse", "sample", "block"])
def test_training_keeps_to_the_ratings_and_its_file_replays_exactly(method, tmp_path, monkeypatch):
    rig = {"simulator": {"amplifier": "saleh"}, "amplifier": {"max_peak_input_dbm": 7.5}}
    peaks_dbm, signal = [], SimulatedSource.signal

    def watched(source, *more):
        if (lines := signal(source, *more)) is None:  # the idle current is read with RF off
            return None
        peaks_dbm.append(10 * np.log10(lines.peak_power()))
        assert 10 * np.log10(lines.mean_power) < 1.0001
        return lines

    monkeypatch.setattr(SimulatedSource, "signal", watched)
    link = {"rig": rig, "symbols": 1024, "constellation": "16apsk-3/4", "input_dbm": 1}
    table = degradation(predistortion=["none", method], out=tmp_path / "a", **link)
    assert table.mer_db[1] > table.mer_db[0] + 3 and 7 < max(peaks_dbm) < 7.5001
    saved = tmp_path / "a/points/1/predistorter.json"
    degradation(predistortion=str(saved), out=tmp_path / "b", **link)
    assert sent(tmp_path / "a", 1).tobytes() == sent(tmp_path / "b").tobytes()
    fresh = degradation(predistortion=str(saved), seed=2, **link | {"input_dbm": 0.9})
    assert fresh.mer_db[0] > table.mer_db[1] - 1.5
    other = {"sample": {"sample_rate_hz": 165e6}, "block": {"rolloff": 0.2}, "inverse": None}
    if wrong := other.get(method, {"constellation": "16apsk-2/3"}):
        with pytest.raises(InputError, match=r"predistorter\.json.*was trained"):
            degradation(predistortion=str(saved), **link | wrong)
    plain = json.loads(saved.read_text())
    saved.write_text(json.dumps(plain | {"input_dbm": 2.0}))
    with pytest.raises(InputError, match=r"predistorter\.json was altered"):
        degradation(predistortion=str(saved), **link)


def test_the_inverse_curve_makes_a_soft_limiter_of_a_tube():
    tables = {"sequence": "sweep"}
    ideal = degradation("soft-limiter", 4096, obo_db=3.5, tables=tables)
    tube = degradation("dvb-ka", 4096, obo_db=3.5, predistortion="inverse", tables=tables)
    assert tube.mer_db[0] == pytest.approx(ideal.mer_db[0], abs=0.7)
    assert load_rig("dvb-ka").levels.saturated_dbm - tube.output_dbm[0] == pytest.approx(
        3.5, abs=0.01
    )


def test_iterative_learning_that_diverges_keeps_its_best():
    tables = {"sequence": "sweep", "predistortion": {"step": 3.5, "symbols": 1024}}
    table = degradation("dvb-ka", 1024, ibo_db=12, predistortion=["none", "sample"], tables=tables)
    assert table.training[1] == "diverged" and table.mer_db[1] > table.mer_db[0] - 0.5
