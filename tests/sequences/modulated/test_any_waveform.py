"""OFDM and waveform files, in plans and through `analyze --sent`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfc

from ampbench.bench import analyze, load_run, run
from ampbench.bench.cli import main
from ampbench.bench.runs.plan import load_plan
from ampbench.dsp import InputError, Waveform
from ampbench.instruments import load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.formats import write_waveform

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LTE = {"subcarriers": 1200, "spacing_hz": "15 kHz", "prefix": 0.0703, "symbols": 14}
SMALL = {"subcarriers": 300, "spacing_hz": 15e3, "symbols": 10}
RADIOS = {"carrier_offset_hz": 4321, "clock_offset_ppm": 12}


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


def ofdm(table=SMALL, points="16qam", **more):
    return {"signal": {"constellation": points}, "ofdm": table, "sweep": {"ibo_db": 12}} | more


def noise(count=16384, share=0.2, seed=1):
    """A loop of Gaussian noise that fills a share of its sample rate."""
    lines = np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]
    x = np.fft.ifft(lines * (abs(np.fft.fftfreq(count)) < share / 2))
    return x / x.std()


def of_file(x, rate_hz=10e6, name="x.sigmf-meta", **more):
    write_waveform(name, Waveform(x, rate_hz))
    return {"signal": {"waveform": name}, "sweep": {"ibo_db": 9}} | more


def fft_receiver(x, row):
    """Symbols by subcarriers, from a loop that starts with a prefix. It shares no code."""
    size = round(row.sample_rate_hz / row.subcarrier_spacing_hz)
    lines = np.fft.fft(x.reshape(row.symbols, -1)[:, -size:])
    half = row.subcarriers // 2
    return np.hstack([lines[:, -half:], lines[:, 1 : half + 1]])


def test_a_plain_fft_receiver_reads_the_sent_ofdm_and_its_adjacent_channels_are_clean():
    row = run(ofdm(LTE, "256qam", store={"captures": True}), rig="linear", out="run").iloc[0]
    x, points = (
        np.fromfile("run/points/0/sent.sigmf-data", "c8"),
        np.load("run/points/0/symbols.npy"),
    )
    z = fft_receiver(x, row).ravel()
    z *= np.vdot(z, points) / np.vdot(z, z)
    assert np.mean(abs(z - points) ** 2) < 1e-5 and 50 < row.mer_db < 140
    level, f = abs(np.fft.fft(x)) ** 2, abs(np.fft.fftfreq(x.size, 1 / row.sample_rate_hz))
    assert level[f > 10.01e6].sum() < 1e-6 * level.sum() and row.acpr_db < -60
    assert row.acpr_width_hz == pytest.approx(20e6, rel=0.002) and row.bit_errors == 0


def test_ofdm_evm_is_that_of_a_plain_model_and_receiver_by_subcarrier_and_by_symbol():
    plan = ofdm(LTE, "64qam", store={"captures": True}, sweep={"ibo_db": 7})
    row = run(plan, rig={"simulator": {"amplifier": "rapp"} | RADIOS}, out="run").iloc[0]
    x, points = (
        np.fromfile("run/points/0/sent.sigmf-data", "c8"),
        np.load("run/points/0/symbols.npy"),
    )
    x = x / x.std() * 10 ** (-7 / 20)
    z = fft_receiver(x / (1 + abs(x) ** 4) ** 0.25, row)
    error = abs(z * np.vdot(points, points) / np.vdot(points, z) - points.reshape(z.shape)) ** 2
    assert row.mer_db == pytest.approx(-10 * np.log10(error.mean()), abs=0.1)
    traces = load_run("run").traces(0)
    assert traces["ofdm.symbol_evm_pct"] == pytest.approx(100 * error.mean(axis=1) ** 0.5, rel=0.03)
    assert np.corrcoef(traces["ofdm.subcarrier_evm_pct"] ** 2, error.mean(axis=0))[0, 1] > 0.97
    assert row.offset_hz == pytest.approx(4321, abs=5)
    assert {"EVM by subcarrier", "EVM by symbol", "Constellation"} <= load_run(
        "run"
    ).figures().keys()


def test_ofdm_in_added_noise_has_the_closed_form_mer_and_ber():
    plan = ofdm(points="qpsk", sequence="ber", stop={"errors": 1000})
    row = run(plan | {"sweep": {"ibo_db": 15, "esn0_db": 7}}, rig="linear").iloc[0]
    assert row.mer_db == pytest.approx(7, abs=0.25) and row.batches > 5
    assert row.ber == pytest.approx(erfc(np.sqrt(10**0.7 / 2)) / 2, rel=0.12)


def test_ofdm_loses_only_its_back_off_in_a_linear_amplifier():
    plan = ofdm(sequence="total-degradation", fec={"rate": "3/4"})
    assert run(plan, rig="linear").total_degradation_db[0] == pytest.approx(12, abs=0.2)


def test_the_equaliser_takes_out_an_echo_within_the_prefix():
    rig = {"simulator": {"amplifier": "linear", "echoes": [{"delay_s": 6e-7, "gain_db": -20}]}}
    row = run(ofdm(), rig=rig).iloc[0]
    assert row.mer_unequalized_db == pytest.approx(20, abs=1.5) and row.mer_db > 45


@pytest.mark.parametrize("kind", ["ofdm", "file"])
@pytest.mark.long
def test_sample_predistortion_a_mask_a_search_and_a_soak_take_any_signal(kind):
    plan = ofdm() if kind == "ofdm" else of_file(noise())
    table = run(plan | {"sweep": {"obo_db": 11, "predistortion": ["none", "sample"]}}, rig="saleh")
    assert table.acpr_db[1] < table.acpr_db[0] - 15 and table.mer_db[1] > table.mer_db[0] + 10
    width_hz = table.acpr_width_hz[0]
    plan["mask"] = {"offset_hz": [0.6 * width_hz, 1.2 * width_hz], "level_db": [-30, -40]}
    found = run(plan | {"sequence": "max-output", "sweep": {}}, rig="saleh").iloc[0]
    assert found.limited_by == "mask_margin_db" and 0 <= found.mask_margin_db < 0.7
    assert len(run(plan | {"sequence": "soak", "soak": {"duration_s": 60}})) == 2
    with pytest.raises(InputError, match="moves the symbols"):
        run(plan | {"predistortion": {"method": "static"}})


def test_noise_through_a_soft_limiter_has_bussgangs_distortion():
    # Of all the distortion, a little over half falls in the band of the signal.
    row = run(of_file(noise(1 << 16, 0.1), sweep={"ibo_db": 3}), rig="soft-limiter").iloc[0]
    g = 10**0.15
    alpha = 1 - np.exp(-(g**2)) + np.sqrt(np.pi) / 2 * g * erfc(g)
    whole_db = 10 * np.log10(alpha**2 / (1 - np.exp(-(g**2)) - alpha**2))
    assert whole_db + 1.5 < row.mer_db < whole_db + 3
    assert row.obo_db == pytest.approx(3 - 10 * np.log10(1 - np.exp(-(g**2))), abs=0.05)
    assert row.efficiency_pct > 10 and "ber" not in row


@pytest.mark.parametrize("seed", range(4))
def test_a_seam_is_named_and_is_no_splatter_and_a_clean_loop_is_left_alone(seed):
    x = noise(seed=seed)
    cut = run(of_file(x[: 9001 + seed]), rig="linear")
    assert cut.acpr_db[0] < -70 and cut.mer_db[0] > 60
    assert any("does not loop cleanly" in text for text in cut.attrs["warnings"])
    whole = run(of_file(x, store={"captures": True}), rig="linear", out="run")
    played = np.fromfile("run/points/0/sent.sigmf-data", "c8")
    assert whole.acpr_db[0] < -70
    assert not whole.attrs["warnings"] and played / played.std() == pytest.approx(x, abs=1e-4)


def test_a_file_of_a_carrier_gives_the_figures_of_that_carrier():
    signal = {"constellation": "16qam", "symbol_rate_hz": 1e6, "symbols": 8192}
    plan = {"signal": signal, "sweep": {"ibo_db": 9}, "store": {"captures": True}}
    own = run(plan, rig="saleh", out="run").iloc[0]
    again = run(plan | {"signal": {"waveform": "run/points/0/sent.sigmf-meta"}}, rig="saleh").iloc[
        0
    ]
    keys = ["acpr_db", "output_dbm", "pae_pct", "papr_db"]
    assert list(again[keys]) == pytest.approx(list(own[keys]), abs=0.3)


def test_a_slow_file_is_interpolated_for_acpr_unless_the_rig_is_too_slow():
    fast, slow = (noise(n, share) for n, share in ((1 << 16, 0.15), (1 << 14, 0.6)))
    wanted = run(of_file(fast, 40e6), rig="saleh").acpr_db[0]
    row = run(
        {"signal": {"waveform": Waveform(slow, 10e6)}, "sweep": {"ibo_db": 9}}, rig="saleh"
    ).iloc[0]
    assert row.sample_rate_hz == 20e6 and row.acpr_db == pytest.approx(wanted, abs=0.6)
    with Rack("pluto") as rack:
        rig = load_rig(rack.rig())
    rig.guard.chain = rig.chain = replace(
        rig.chain, source=replace(rig.chain.source, samples=40000)
    )
    for count, rate_hz in (16384, 4e6), (32768, 2e6):
        plan = {
            "signal": {"waveform": Waveform(np.resize(slow, count), 2e6)},
            "sweep": {"input_dbm": -25},
        }
        (point,), _ = load_plan(plan).checked(rig)
        assert point.detail.stimulus.sample_rate_hz == rate_hz


def test_a_datasheet_mixes_the_kinds_and_a_file_travels_to_workers():
    of_file(noise())
    steps = [
        {"name": "A"},
        {"name": "B", "ofdm": SMALL},
        {"name": "C", "signal": {"waveform": "x.sigmf-meta"}},
    ]
    signal = {"constellation": "qpsk", "symbols": 1024, "symbol_rate_hz": 1e6}
    plan = {"sequence": "datasheet", "signal": signal}
    plan["step"] = [step | {"sweep": {"ibo_db": 12}} for step in steps]
    table = run(plan, workers=2, out="run")
    assert table.locked.all() and len(json.load(open("run/run.json"))["plan"]["files"]) == 2  # noqa: PTH123, SIM115


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signal": {"waveform": "x.npy"}}, "does not state its sample rate"),
        ({"signal": {"waveform": "x.sigmf-meta", "symbols": 999}}, "has its own data"),
        ({"signal": {"waveform": "x.sigmf-meta", "rolloff": 0.2}}, "Give both, or neither"),
        ({"signal": {"oversampling": 2}}, "goes with a waveform"),
        ({"ofdm": SMALL}, "each describe the whole signal"),
        ({"sweep": {"ibo_db": 9, "esn0_db": 9}}, "needs known symbols"),
        ({"sequence": "total-degradation"}, "needs known symbols"),
        ({"limits": {"ber": {"max": 0.1}}}, "no such figure"),
        ({"signal": {"rolloff": 0.2}, "ofdm": SMALL}, "that table sets the rate"),
        ({"signal": {"sample_rate_hz": 4e6}, "ofdm": SMALL}, "too low for 300 subcarriers"),
    ],
)
def test_what_has_no_meaning_is_refused(change, message):
    np.save("x.npy", noise())
    with pytest.raises(InputError, match=message):
        run(of_file(noise()) | change)


@pytest.mark.parametrize(
    ("name", "one_gain_db", "smooth_db"),
    [("APA_200MHz", 20.9, 24.8), ("DPA_200MHz", 20.2, 28.8), ("DPA_160MHz", 19.5, 30.8)],
)
def test_measured_amplifiers_give_their_reference_evm(shared, name, one_gain_db, smooth_db, capsys):
    folder = shared / "recordings/opendpd" / name
    rate_hz = json.loads((folder / "spec.json").read_text())["input_signal_fs"]
    files = [str(folder / "test_output.csv"), "--sent", str(folder / "test_input.csv")]
    assert main(["analyze", *files, "--sample-rate", str(rate_hz), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["mer_unequalized_db"] == pytest.approx(one_gain_db, abs=0.4)
    assert found["mer_db"] == pytest.approx(smooth_db, abs=0.4)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    ("period", "start", "count"), [(16384, 700, 9000), (16384, 9000, 40000), (9001, 5000, 25000)]
)
def test_a_capture_is_found_in_the_sent_waveform_whatever_its_delay_carrier_and_length(
    period, start, count, mirrored
):
    x = noise()[:period]
    y = (
        np.resize(np.roll(x, -start), count) + noise(count, 1, seed=2) * (5e-3) ** 0.5
    )  # 30 dB in the band
    y = 0.3j * y * np.exp(2e-3j * np.pi * np.arange(count))
    found = analyze(y.conj() if mirrored else y, sent=x, sample_rate_hz=1e6)
    figures = found.figures
    assert [figures["mer_db"], figures["mer_unequalized_db"]] == pytest.approx([30, 30], abs=0.3)
    assert figures["offset_hz"] == pytest.approx(-1e3 if mirrored else 1e3, abs=0.5)
    assert figures["acpr_db"] == pytest.approx(-30, abs=0.6)
    assert bool(found.warnings) == (period == 9001)


def test_a_run_and_analyze_agree_and_an_unrelated_file_is_refused(capsys):
    rig = {"simulator": {"amplifier": "saleh"} | RADIOS}
    row = run(of_file(noise(), store={"captures": True}), rig=rig, out="run").iloc[0]
    capture = "run/points/0/capture.sigmf-meta"
    figures = analyze(capture, sent="x.sigmf-meta").figures
    for key in "mer_db", "mer_unequalized_db", "acpr_db", "papr_db":
        assert figures[key] == pytest.approx(row[key], abs=0.02), key
    of_file(noise(seed=9), name="other.sigmf-meta")
    assert main(["analyze", capture, "--sent", "other.sigmf-meta"]) == 2
    assert "has nothing to do with" in capsys.readouterr().err
