"""From Python, our own objects and a user's stand wherever a name or a file does."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from ampbench.bench import analyze, run
from ampbench.dsp import InputError, Waveform
from ampbench.dsp.channel import Rapp, Saleh
from ampbench.dsp.constellations import Constellation, named_constellation
from ampbench.dsp.transmit import shape
from ampbench.dsp.twin import fit_model
from ampbench.instruments import Capture, load_model, load_predistorter
from ampbench.instruments.formats import load_constellation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QAM = named_constellation("16qam")
SIGNAL = {"constellation": "16qam", "symbol_rate_hz": 1e6, "symbols": 2048}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


def sweep(rig="rapp", out=None, **axes):
    plan = {"signal": SIGNAL, "predistortion": {"symbols": 1024}, "sweep": {"obo_db": 8} | axes}
    return run(plan, rig=rig, out=out)


def inverse_of_rapp(waveform):
    """At a mean output of -8 dB. The rig's Rapp curve is y = x / (1 + |x|^4)^(1/4)."""
    y = waveform.samples
    y *= 10 ** (-8 / 20) / np.sqrt(np.mean(np.abs(y) ** 2))  # in place, as a user might
    return Waveform(y / (1 - np.minimum(np.abs(y), 0.99) ** 4) ** 0.25, waveform.sample_rate_hz)


def test_a_constellation_is_taken_as_it_is_and_kept_with_the_run(tmp_path):
    other = Constellation(named_constellation("8psk").points, name="16qam")
    table = sweep(constellation=["16qam", QAM, other], out=tmp_path)
    assert list(table.constellation) == ["16qam", "16qam 2", "16qam 3"]
    assert table.mer_db[0] == table.mer_db[1] and table.bits[2] / table.received_symbols[2] == 3
    copy = json.loads((tmp_path / "run.json").read_text())["plan"]["files"]["16qam 3"]
    assert load_constellation(tmp_path / copy).points == pytest.approx(other.points)


def test_a_run_is_not_resumed_with_another_object_of_the_same_name(tmp_path):
    plan = {"signal": SIGNAL | {"constellation": QAM}, "sweep": {"ibo_db": 9}}
    run(plan, out=tmp_path)
    assert len(run(plan, out=tmp_path, resume=True)) == 1
    plan["signal"]["constellation"] = Constellation(QAM.points[::-1], name=QAM.name)
    with pytest.raises(InputError, match="cannot be resumed"):
        run(plan, out=tmp_path, resume=True)


def test_a_loaded_predistorter_plays_as_its_file_does_beside_the_method_of_its_name(tmp_path):
    sweep(predistortion="static", out=tmp_path)
    file = tmp_path / "points/0/predistorter.json"
    table = sweep(predistortion=["static", file, load_predistorter(file)])
    assert list(table.predistortion) == ["static", str(file), "static 2"]
    assert table.mer_db.nunique() == 1 and list(table.training.isna()) == [False, True, True]


def test_a_users_exact_inverse_makes_the_amplifier_linear():
    table = sweep(predistortion=["none", inverse_of_rapp, "none"], sample_rate_hz=12e6)
    assert table.predistortion[1] == "inverse_of_rapp"
    assert table.mer_db[0] < 42 and table.mer_db[1] > 60 and table.mer_db[2] == table.mer_db[0]


@dataclass
class OuterPointsOut:
    constellation: Constellation

    def __call__(self, labels):
        points = self.constellation.points[labels]
        return points * (1 + 0.1 * (np.abs(points) > 1.2))


def test_a_users_predistorter_of_symbols_moves_them_before_shaping():
    # A quarter of the symbols, of power 1.8, move by a tenth; one gain takes up some of that.
    table = sweep("linear", predistortion=OuterPointsOut(QAM))
    gain = 1 + 0.1 * 0.45
    assert table.mer_db[0] == pytest.approx(-10 * np.log10(0.01 * 0.45 * 0.55 / gain**2), abs=0.3)
    with pytest.raises(InputError, match="trained for 8psk"):
        sweep(predistortion=OuterPointsOut(named_constellation("8psk")))


class IndirectLearning:
    def train(self, waveform, amplify):
        def terms(x):
            x = x / np.sqrt(np.mean(np.abs(x) ** 2))
            return np.column_stack([x * np.abs(x) ** k for k in (0, 2, 4)])

        x, y = waveform.samples, amplify(waveform)
        weights = np.linalg.lstsq(terms(y * np.vdot(y, x)), x, rcond=None)[0]
        return lambda loop: terms(loop.samples) @ weights


def test_a_users_trainer_learns_through_the_rig_and_the_guard():
    table = sweep(predistortion=["none", IndirectLearning()], sample_rate_hz=8e6)
    assert table.acpr_db[1] < table.acpr_db[0] - 10 and table.training[1] == "converged"


def test_a_model_or_a_curve_is_the_simulators_amplifier(tmp_path):
    assert sweep({"simulator": {"amplifier": Rapp(2)}}).mer_db[0] == sweep("rapp").mer_db[0]
    x = shape(np.random.default_rng(1).choice(QAM.points, 2048), sps=4, rolloff=0.3) * 0.8
    model = fit_model(x, Saleh()(x), kind="saleh", sample_rate_hz=4e6).model
    table = sweep(model, out=tmp_path)
    assert table.mer_db[0] == pytest.approx(sweep("saleh").mer_db[0], abs=0.1)
    assert load_model(tmp_path / "inputs/rig-1.json").kind == "saleh"


def test_objects_travel_to_workers_or_the_run_says_that_it_is_serial():
    plan = {"signal": SIGNAL | {"constellation": QAM}, "sweep": {"ibo_db": [9, 12]}}
    assert run(plan, workers=2).equals(run(plan))
    plan["sweep"]["predistortion"] = lambda waveform: waveform
    with pytest.warns(UserWarning, match="local objects is serial"):
        assert len(run(plan, workers=2)) == 2


def test_analyze_takes_an_array_a_waveform_and_a_capture():
    x = shape(np.random.default_rng(1).choice(QAM.points, 3000), sps=4, rolloff=0.3)
    x += np.random.default_rng(2).normal(0, 0.002**0.5, (x.size, 2)) @ [1, 1j]  # Es/N0 30 dB
    capture = Capture(x[None], 4e6, scale_dbm=-10, calibrated=True, clipped=True)
    found = [analyze(x, sample_rate_hz=4e6), analyze(Waveform(x, 4e6)), analyze(capture)]
    assert [each.figures["mer_db"] for each in found] == pytest.approx([30] * 3, abs=0.25)
    assert found[0].figures["power_dbm"] is None and found[2].figures["clipped"]
    assert found[2].figures["power_dbm"] == pytest.approx(-10, abs=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(7), "not a plan"),
        (lambda: run("cw", rig=QAM), "Constellation is not a rig"),
        (lambda: run({"sequence": dict}), "class dict is not a sequence"),
        (lambda: sweep(constellation=Saleh()), "Saleh is not a constellation"),
        (lambda: sweep(constellation=QAM.points), "one text"),
        (lambda: sweep(predistortion=QAM), "not a predistorter"),
        (lambda: sweep(predistortion=IndirectLearning), "not a predistorter"),
        (lambda: sweep(predistortion=lambda w: None), "not a predistorter's output"),
        (lambda: sweep(predistortion=lambda w: w.samples[:9]), "shape"),
        (lambda: sweep(predistortion=lambda w: w.samples * np.nan), "not finite"),
        (lambda: sweep(predistortion=lambda w: 2 * w), "failed .TypeError"),
        (lambda: sweep({"simulator": {"amplifier": QAM}}), "not an amplifier"),
        (lambda: sweep({"simulator": {"phase_noise_mask": QAM}}), "not a phase-noise mask"),
        (lambda: analyze(None), "not a recording"),
        (lambda: analyze({"a": 1}), "not a recording"),
        (lambda: analyze(np.ones(999)), "sample_rate_hz"),
        (lambda: analyze(np.ones((999, 2)), sample_rate_hz=1), "channels by samples"),
        (lambda: analyze(np.ones(999), sample_rate_hz=1, constellation=4), "not a constellation"),
    ],
)
def test_a_wrong_object_is_refused_by_its_kind(call, message):
    with pytest.raises(InputError, match=message):
        call()
