"""The live view's figures are a run's, for any signal; and a snapshot is a run."""

import base64
import json
import time

import numpy as np
import pytest
from budgets import stating_all
from live_view import readouts, viewing

from ampbench.bench import load_run, run
from ampbench.bench.live import updates
from ampbench.bench.live.controller import Controller
from ampbench.bench.live.start import Offer
from ampbench.bench.lots.units import read_test
from ampbench.dsp.errors import InputError
from ampbench.dsp.transmit.shaping import srrc_response
from ampbench.instruments import load_rig
from ampbench.instruments.emulators import Rack
from ampbench.sequences.core.session import analyse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CARRIER = {"constellation": "16qam", "symbol_rate_hz": 2e6, "rolloff": 0.25, "symbols": 512}
AT_9 = {"sweep": {"ibo_db": 9}}
ALL = {"constellation", "spectrum", "am_am", "am_pm"}
PLANS = {
    "carrier": ({"signal": CARRIER, "sweep": {"obo_db": 7, "esn0_db": 25}}, ALL),
    "carriers": ({"signal": CARRIER, "carrier": [{"offset_hz": -2e6}, {"offset_hz": 2e6}]}, ALL),
    "ofdm": ({"signal": {"constellation": "qpsk"}, "ofdm": {"subcarriers": 76}}, ALL),
    "frames": ({"signal": {"modcod": "32apsk-3/4-short", "symbols": 256}}, ALL),
    "file": ({"signal": {"waveform": "x.npy", "sample_rate_hz": 8e6}}, ALL - {"constellation"}),
    "two tones": ({"sequence": "two-tone"}, {"spectrum"}),
    "pulses": ({"sequence": "pulse", "pulse": {"width_s": 1e-4, "period_s": 1e-3}}, {"spectrum"}),
}


def numbers(packed):
    return np.frombuffer(base64.b64decode(packed), "<f4")


@pytest.mark.parametrize("name", PLANS)
def test_a_live_figure_is_that_of_a_run_at_the_same_point(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = np.exp(2j * np.pi * np.random.default_rng(1).random(2048))
    np.save("x.npy", np.fft.ifft(lines * srrc_response(4 * np.fft.fftfreq(2048), 0.2)))
    plan, drawn = AT_9 | PLANS[name][0], PLANS[name][1]
    row = run(plan).iloc[0]
    with viewing(plan) as view:
        frames, put = [], view.controller.board.put
        view.controller.board.put = lambda **parts: (
            frames.append(parts.get("frame")),
            put(**parts),
        )
        view.on()
    frame = next(frame for frame in frames if frame and frame["serial"])
    for key, shown in readouts(frame).items():
        if key in row:
            assert float(shown["text"]) == pytest.approx(row[key], abs=0.00501), key
        else:
            assert shown["text"] == "—" and "no meaning" in shown["note"]
    assert {name for name, panel in frame["panels"].items() if "says" not in panel} == drawn


def test_quick_updates_agree_with_the_blind_receiver_on_the_same_captures():
    faults = {"carrier_offset_hz": 40e3, "clock_offset_ppm": 20, "noise_dbm_hz": -70}
    rig = load_rig({"simulator": {"amplifier": "dvb-ka"} | faults})
    checked = Offer.of({"signal": CARRIER | {"symbols": 4096}} | AT_9, rig).beginning(rig)
    with rig:
        session, live = updates._HoldingSession(rig), updates.Updates(checked, rig)
        wanted = [analyse(checked.point, session.acquire(checked.point)).row for _ in range(3)]
        found = [live.next().row for _ in wanted]
    assert found[0] == wanted[0]
    for quick, whole in zip(found[1:], wanted[1:], strict=True):
        assert quick["evm_peak_pct"] == found[0]["evm_peak_pct"] != whole["evm_peak_pct"]
        assert quick["evm_rms_pct"] != found[0]["evm_rms_pct"]
        assert quick["mer_db"] == pytest.approx(whole["mer_db"], abs=0.05)
        assert quick["evm_rms_pct"] == pytest.approx(100 * 10 ** (-quick["mer_db"] / 20))
        for key in "output_dbm", "acpr_db", "efficiency_pct":
            assert quick[key] == pytest.approx(whole[key], abs=1e-3)


def test_limits_judge_the_read_outs_and_a_snapshot_is_a_run_with_its_report(tmp_path):
    limits = {"gain_db": {"min": 40}, "acpr_db": {"max": -10}, "papr_db": {"max": 20}}
    limits["evm_rms_pct"] = {"max": 1, "where": {"ibo_db": 6}}
    plan = {"signal": CARRIER, "sweep": {"ibo_db": [6, 9]}, "limits": limits}
    plan["report"] = {"customer": "Acme"}
    plan["mask"] = {"offset_symbol_rates": [0.7, 1.5], "level_db": [-5, -10]}
    with viewing(plan, home=tmp_path) as view:
        assert view["controls"]["drive"] == 9
        assert "RF is off" in view.ask("snapshot")
        shown = readouts(frame := view.on())
        assert view.ask("snapshot", serial_number="=A1") is None
        view.off()
    verdicts = {key: one["verdict"] for key, one in shown.items() if one["verdict"]}
    passed = dict.fromkeys(["acpr_db", "papr_db", "mask_margin_db"], "pass")
    assert verdicts == passed | {"gain_db": "fail"}
    assert "ibo_db = 6" in shown["evm_rms_pct"]["elsewhere"]
    mask = frame["panels"]["spectrum"]["series"][1]
    assert numbers(mask["x"])[[0, -1]].tolist() == [-3e6, 3e6]

    (folder,) = tmp_path.iterdir()
    assert view["saved"] == f"Saved in {folder}, with its report."
    for name in "report.html", "report.pdf", "certificate.pdf", "limits.csv", "junit.xml":
        assert (folder / name).stat().st_size
    rows = load_run(folder).table
    assert rows["gain_db"][0] == pytest.approx(float(shown["gain_db"]["text"]), abs=0.01)
    unit = read_test(folder)  # as `ampbench lot` reads it
    assert (unit.serial_number, unit.verdict) == ("=A1", "fail")
    assert {parameter.figure for parameter in unit.values} == set(verdicts)
    stored = json.loads((folder / "run.json").read_text())["plan"]["settings"]
    assert run(stored)["gain_db"][0] == pytest.approx(rows["gain_db"][0], abs=0.01)


def test_read_outs_and_snapshots_have_the_uncertainty_and_guard_band_of_a_run(tmp_path, no_reports):
    plan = {"sequence": "cw", "sweep": {"input_dbm": -20}, "cw": {"am_pm": False}}
    with Rack("keysight") as rack:
        rig = stating_all(rack.rig())
        row = run(plan, rig=rig).iloc[0]
        inside_db = row["gain_db"] - row["gain_db_u"] / 2
        plan |= {"decision_rule": "guard-band", "limits": {"gain_db": {"min": inside_db}}}
        with viewing(plan, rig, tmp_path) as view:
            gain = readouts(view.on())["gain_db"]
            assert view.ask("snapshot") is None
    assert float(gain["uncertainty"].removeprefix("± ")) == pytest.approx(
        row["gain_db_u"], abs=0.01
    )
    assert gain["verdict"] == "fail" and "its uncertainty" in gain["failure"]
    (stored,) = load_run(*tmp_path.iterdir()).table.itertuples()
    assert (stored.gain_db_u, stored.verdict) == (pytest.approx(row["gain_db_u"], abs=0.01), "fail")


def test_snapshots_in_one_second_never_overwrite(tmp_path, monkeypatch, no_reports):
    monkeypatch.setattr(time, "strftime", lambda form, *_: "snapshot")
    (tmp_path / "snapshot").mkdir()
    with viewing("cw", home=tmp_path) as view:
        view.on()
        assert [view.ask("snapshot") for _ in range(2)] == [None, None]
    assert not any((tmp_path / "snapshot").iterdir())
    assert [len(load_run(tmp_path / f"snapshot-{n}").table) for n in (2, 3)] == [1, 1]


def test_a_folder_that_cannot_be_made_is_a_refusal(tmp_path):
    (tmp_path / "file").touch()
    with viewing("cw", home=tmp_path / "file") as view:
        view.on()
        assert "--out" in view.ask("snapshot")
        assert view["rf"]["state"] == "on"


def test_a_predistorter_is_trained_switched_kept_and_never_left_in_unawares(tmp_path, no_reports):
    def evm_pct():
        return float(readouts(view.frame())["evm_rms_pct"]["text"])

    plan = {"signal": CARRIER, "predistortion": {"symbols": 1024, "iterations": 3}} | AT_9
    with viewing(plan, home=tmp_path) as view:
        assert "Train one" in view.ask("set", predistorter=True)
        assert "RF is off" in view.ask("train", method="static")
        view.on()
        plain_pct = evm_pct()
        view.ask("train", method="static")
        assert evm_pct() < 0.8 * plain_pct
        view.ask("snapshot")
        view.ask("set", predistorter=False)
        assert evm_pct() == pytest.approx(plain_pct, rel=0.02)
        view.off()
        view.ask("set", predistorter=True, drive_key="ibo_db", drive=12)
        assert view["controls"]["predistorter"].items() >= {"in": True, "stale": True}.items()
        for change, back in [
            ({"frequency_hz": "2 GHz"}, None),
            ({"fields": {"signal.rolloff": 0.2}}, {"fields": {"signal.rolloff": "0.25"}}),
            ({"signal": "Two tones"}, {"signal": "The plan's signal"}),
        ][::-1]:
            assert "switched out" in view.ask("set", **change)
            assert "Train one" in view.ask("set", predistorter=True)
            assert not view["controls"]["predistorter"]["in"]
            assert not back or view.ask("set", predistorter=True, **back) is None
    (saved,) = tmp_path.glob("*/points/0/predistorter.json")
    with viewing(plan | {"predistortion": {"method": str(saved)}}) as view:
        view.on()
        assert evm_pct() < 0.8 * plain_pct


def test_a_clipped_capture_is_in_doubt_and_passes_no_limit():
    rig = {"simulator": {"amplifier": "dvb-ka", "adc_bits": 10, "adc_full_scale_dbm": 15}}
    with viewing({"sequence": "two-tone", "limits": {"gain_db": {"min": 0}}} | AT_9, rig) as view:
        gain = readouts(view.on())["gain_db"]
    assert gain["verdict"] == "inconclusive" and gain["doubt"]


def test_a_datasheet_offers_each_step_and_a_plan_with_no_signal_is_refused():
    offer = Offer.of("datasheet", rig := load_rig())
    assert "Plan: Two tones" in [signal.name for signal in offer.signals]
    assert offer.beginning(rig).setting.signal.name == "Plan: Modulated"
    with pytest.raises(InputError, match="none to show live"):
        Controller("noise", rig, None)
