"""Several carriers, against closed forms and a separate model of the transponder."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc
from transponder import output_lines, required_psnr_db

from ampbench.bench import run
from ampbench.bench.cli import main
from ampbench.bench.runs.plan import load_plan
from ampbench.dsp import InputError, Waveform
from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.predistort.joint_block import CarriersLink
from ampbench.instruments import load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.formats.models import load_predistorter

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RADIOS = {"carrier_offset_hz": 4321, "clock_offset_ppm": 12}
SMALL = {"constellation": "qpsk", "symbol_rate_hz": 1e6, "rolloff": 0.25, "symbols": 1024}
PAIR = [{"offset_hz": -625e3}, {"offset_hz": 625e3}]
MIXED = [
    {"offset_hz": "1.5 MHz", "constellation": "16apsk-3/4", "level_db": -3},
    {"offset_hz": "-1 MHz", "symbol_rate_hz": 1.5e6, "rolloff": 0.35},
]


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_report(monkeypatch, request):
    if "report" not in request.node.name:
        monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


def plan(carriers=PAIR, signal=None, **more):
    tables = {"signal": SMALL | (signal or {}), "carrier": carriers, "sweep": {"ibo_db": 9}}
    return tables | {"store": {"captures": True}} | more


def each(row, key):
    return [row[f"carrier_{number}_{key}"] for number in range(1, row.carriers + 1)]


def sent(folder="run", row=0):
    return np.fromfile(f"{folder}/points/{row}/sent.sigmf-data", "c8")


def matched(x, rate_hz, offset_hz, symbol_rate_hz, rolloff):
    """One carrier's symbols from a loop, by a mixer and a matched filter that share no code."""
    mixed = np.fft.fft(x * np.exp(-2j * np.pi * offset_hz * np.arange(x.size) / rate_hz))
    f = np.fft.fftfreq(x.size, symbol_rate_hz / rate_hz)
    mixed *= np.cos(np.pi / 2 * np.clip((abs(f) - (1 - rolloff) / 2) / rolloff, 0, 1))
    count, lines = round(x.size * symbol_rate_hz / rate_hz), np.fft.fftfreq(x.size, 1 / x.size)
    folded = np.zeros(count, complex)
    np.add.at(folded, lines.round().astype(int) % count, mixed)
    return np.fft.ifft(folded) * count / x.size


@pytest.mark.parametrize("rate_hz", [1.5e6, 1234567.0])
def test_carriers_of_any_rates_make_one_seamless_loop_at_their_levels(rate_hz):
    table = run(plan([MIXED[0], MIXED[1] | {"symbol_rate_hz": rate_hz}]), rig="linear", out="run")
    row, x, gains = table.iloc[0], sent(), []
    for number, rolloff in (1, 0.25), (2, 0.35):
        place = (row[f"carrier_{number}_{key}"] for key in ("center_hz", "symbol_rate_hz"))
        z, points = (
            matched(x, row.sample_rate_hz, *place, rolloff),
            np.load(f"run/points/0/symbols-{number}.npy"),
        )
        gains.append(np.vdot(points, z) / np.vdot(points, points))
        assert z / gains[-1] == pytest.approx(points, abs=1e-4)
    assert 20 * np.log10(abs(gains[0] / gains[1])) == pytest.approx(-3, abs=0.001)
    level, f = abs(np.fft.fft(x)) ** 2, np.fft.fftfreq(x.size, 1 / row.sample_rate_hz)
    assert level[abs(f) > 2.13e6].sum() < 1e-10 * level.sum() and row.acpr_db < -60
    assert min(each(row, "mer_db")) > 45 and each(row, "bit_errors") == [0, 0]
    moved = [text for text in table.attrs["warnings"] if "symbol_rate_hz = " in text]
    assert len(moved) == (rate_hz != 1.5e6)


@pytest.mark.parametrize("data", ["random", "prbs9", "prbs23"])
def test_each_carrier_has_its_own_data(data):
    run(plan(signal={"data": data}), rig="linear", out="run")
    one, other = np.load("run/points/0/symbols.npy")
    assert one.size == 1024 and abs(np.vdot(one, other)) < 0.2 * one.size


def test_c_im_is_that_of_a_plain_model_and_the_row_holds_the_worst():
    three = [{"offset_hz": -1.25e6}, {"offset_hz": 0, "level_db": -4}, {"offset_hz": 1.25e6}]
    rig = {"simulator": {"amplifier": "rapp"} | RADIOS}
    sweep = {"ibo_db": 4, "esn0_db": 28}
    limits = {"mer_db": {"min": 5}, "carrier_2_c_im_db": {"min": 60}}
    table = run(plan(three, {"symbols": 4096}, sweep=sweep, limits=limits), rig=rig, out="run")
    row, x = table.iloc[0], sent()
    x = x / x.std() * 10 ** (-4 / 20)
    y, expected = x / (1 + abs(x) ** 4) ** 0.25, []
    for carrier, points in zip(three, np.load("run/points/0/symbols.npy"), strict=True):
        half = round(row.sample_rate_hz / 2e6)
        place = row.sample_rate_hz, carrier["offset_hz"], 1e6, 0.25
        phases = [matched(np.roll(y, late), *place) for late in (0, half)]
        taps = np.column_stack([np.roll(z, k) for z in phases for k in range(-8, 8)])
        z = taps @ np.linalg.lstsq(taps, points, rcond=None)[0]
        expected.append(-10 * np.log10(np.mean(abs(z / np.mean(z / points) - points) ** 2)))
    assert each(row, "c_im_db") == pytest.approx(expected, abs=0.1)
    noisy_db = -10 * np.log10(sum(10 ** (-np.array([expected, each(row, "esn0_db")]) / 10)))
    assert each(row, "mer_db") == pytest.approx(noisy_db, abs=0.25)
    assert (row.worst_carrier, row.mer_db) == (2, row.carrier_2_mer_db)
    assert row.offset_hz == pytest.approx(4321, abs=5)
    assert [limit["verdict"] for limit in table.attrs["limits"]] == ["pass", "fail"]


def test_ber_counts_each_carrier_in_noise_of_one_density():
    unequal = [PAIR[0], PAIR[1] | {"level_db": -3}]
    sweep = {"ibo_db": 9, "esn0_db": 8}
    more = {"sequence": "ber", "sweep": sweep, "stop": {"errors": 300}}
    row = run(plan(unequal, {"symbols": 8192}, **more), rig="linear").iloc[0]
    esn0 = 10**0.8 * 2 * np.array([1, 10**-0.3]) / (1 + 10**-0.3)
    assert each(row, "esn0_db") == pytest.approx(10 * np.log10(esn0), abs=0.02)
    # 300 errors scatter by 6 %.
    assert each(row, "ber") == pytest.approx(erfc(np.sqrt(esn0 / 2)) / 2, rel=0.2)
    assert min(each(row, "bit_errors")) >= 300 and row.esn0_db == 8
    assert row.ber == row.carrier_2_ber == row.bit_errors / row.bits


def test_each_carrier_is_decoded_and_the_weak_one_fails():
    unequal = [PAIR[0], PAIR[1] | {"level_db": -7}]
    fec = {"rate": "3/4", "frame": "short", "frames": 2}
    row = run(plan(unequal, fec=fec, sweep={"ibo_db": 9, "esn0_db": 6}), rig="linear").iloc[0]
    assert (*each(row, "fer"), row.fer, row.frame_errors) == (0, 1, 1, 2)


def test_a_linear_amplifier_degrades_every_carrier_by_its_back_off_alone():
    mixed = [MIXED[0], MIXED[1] | {"constellation": "32apsk-4/5"}]
    row = run(plan(mixed, {"symbols": 8000}, sequence="total-degradation"), rig="linear").iloc[0]
    assert each(row, "total_degradation_db") == pytest.approx([9, 9], abs=0.1)
    share = np.array([10**-0.3, 1]) / (1 + 10**-0.3) / [0.4, 0.6]
    needed_db = np.array([9.49, 13.03]) + 9 - 10 * np.log10(share)
    assert each(row, "required_psnr_db") == pytest.approx(needed_db, abs=0.1)
    assert row.required_psnr_db == row.carrier_2_required_psnr_db


@pytest.mark.parametrize(
    ("points", "bits", "method", "ibo_db", "published"),
    [
        ("16apsk-3/4", 3, "none", 6, [4.18, 4.50, 3.88]),
        ("32apsk-4/5", 4, "none", 10, [6.22, 6.61, 5.96]),
        ("16apsk-3/4", 3, "block", 2, 2.75),
        ("32apsk-4/5", 4, "block", 4, 3.35),
    ],
)
@pytest.mark.long
def test_three_carriers_on_a_separate_model(shared, points, bits, method, ibo_db, published):
    signal = {"constellation": points, "symbol_rate_hz": 9e6, "rolloff": 0.2, "symbols": 6000}
    three = [{"offset_hz": offset_hz} for offset_hz in (-10.8e6, 0, 10.8e6)]
    sweep = {"ibo_db": ibo_db, "predistortion": method}
    tables = plan(three, signal, sequence="total-degradation", sweep=sweep)
    row = run(tables, rig="transponder", out="run").iloc[0]
    lines = output_lines(shared / "dvbs2", sent(), 18000, ibo_db, 27e6) * np.sqrt(3)
    ideal = named_constellation(points).points
    scored = [
        required_psnr_db(np.roll(lines, -line), symbols, ideal, bits, 0.2, 6) - row.linear_esn0_db
        for line, symbols in zip((-7200, 0, 7200), np.load("run/points/0/symbols.npy"), strict=True)
    ]
    own = each(row, "total_degradation_db")
    assert own == pytest.approx(scored, abs=0.15)  # six draws on 6,000 symbols scatter by 0.045
    if method == "none":
        assert own == pytest.approx(published, abs=0.2)
    else:
        assert max(*own, *scored) < published and row.training == "converged"


def test_the_search_for_the_best_drive_serves_the_worst_carrier():
    tables = plan(PAIR, {"constellation": "16apsk-3/4"}, sequence="total-degradation")
    best = run(tables | {"sweep": {}}, rig="saleh").iloc[0]
    beside = run(tables | {"sweep": {"ibo_db": [best.ibo_db - 2, best.ibo_db + 2]}}, rig="saleh")
    assert best.bracketed and (beside.total_degradation_db > best.total_degradation_db).all()
    assert best.total_degradation_db == max(each(best, "total_degradation_db"))


@pytest.mark.long
def test_a_saved_block_predistorter_plays_again_and_its_gradient_is_right():
    driven = {"ibo_db": 5}
    cases = driven | {"predistortion": ["none", "block"]}
    none, first = run(plan(MIXED, sweep=cases), rig="saleh", out="run").itertuples()
    assert first.c_im_db > none.c_im_db + 6
    saved = driven | {"predistortion": "run/points/1/predistorter.json"}
    again = run(plan(MIXED, sweep=saved | {"seed": [1, 2]}), rig="saleh", out="again")
    assert np.array_equal(sent("again"), sent("run", 1))
    assert again.c_im_db[1] > none.c_im_db + 6
    for other in plan(PAIR), plan([MIXED[0] | {"level_db": 0}, MIXED[1]]), plan([]):
        with pytest.raises(InputError, match="trained for other carriers"):
            run(other | {"sweep": saved}, rig="saleh")
    made = load_predistorter(saved["predistortion"])
    chain = CarriersLink(made.link, made.aims, 1024e-6)
    wanted = np.concatenate([np.load(f"run/points/1/symbols-{k}.npy") for k in (1, 2)])
    labels = made.labels_in(Waveform(sent(), none.sample_rate_hz))
    step = 1e-3 * np.random.default_rng(1).normal(size=(wanted.size, 2)) @ [1, 1j]
    rise = chain.cost(wanted + step, labels)[0] - chain.cost(wanted - step, labels)[0]
    assert rise == pytest.approx(2 * np.vdot(chain.cost(wanted, labels)[1], step).real, rel=0.02)


@pytest.mark.long
def test_the_predistorters_of_samples_clean_every_carrier():
    sweep = {"ibo_db": 16, "predistortion": ["none", "inverse", "sample"]}
    table = run(plan(MIXED, sweep=sweep), rig="saleh")
    assert (table.c_im_db[1:] > table.c_im_db[0] + 10).all()


@pytest.mark.long
def test_a_datasheet_and_its_report():
    mask = {"offset_hz": [0, 2.2e6, 2.4e6, 5e6], "level_db": [2, 2, -20, -20]}
    steps = [
        {"name": "Mask", "sweep": {"ibo_db": [20, 14]}, "mask": mask},
        {"name": "Most", "sequence": "max-output", "search": {"mer_db": 20}},
        {"name": "Soak", "sequence": "soak", "soak": {"duration_s": 60}, "sweep": {"ibo_db": 12}},
    ]
    weak = [MIXED[0] | {"level_db": -10}, MIXED[1]]
    steps = [step | {"carrier": weak} for step in steps]
    table = run({"sequence": "datasheet", "signal": SMALL, "step": steps}, rig="saleh", out="run")
    assert table.attrs["verdict"] == "pass" and list(table.worst_carrier) == [1] * 5
    assert table.carrier_1_mer_db[2] == pytest.approx(20, abs=0.1)
    page = Path("run/report.html").read_text()
    assert "C/IM of each carrier" in page and f"{table.carrier_2_mer_db[2]:.2f}" in page


@pytest.mark.parametrize("name", ["pluto", "keysight"])
def test_on_an_emulated_rack(name):
    with Rack(name) as rack:
        row = run(plan(MIXED, sweep={"input_dbm": -25}), rig=rack.rig()).iloc[0]
        assert min(each(row, "mer_db")) > 25 and each(row, "bit_errors") == [0, 0]


def test_carriers_that_an_instrument_cannot_pass_are_refused():
    with Rack("pluto") as rack:
        wide = plan([{"offset_hz": -29e6}, {"offset_hz": 29e6}], {"sample_rate_hz": 60e6})
        with pytest.raises(InputError, match="usable bandwidth"):
            load_plan(wide | {"sweep": {"input_dbm": -25}}).checked(load_rig(rack.rig()))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("[[carrier]]\noffset_hz = 1e6", "Carriers 1 and 2 overlap by 300 kHz"),
        ("[[carrier]]\noffset_hz = 9e6\nsample_rate_hz = 8e6", "outside a sample_rate_hz"),
        ("[[carrier]]\nlevel_db = 1", "offset_hz"),
        ("waveform = 'x.wv'", "carrier 1: waveform cannot be set"),
        ("frequency_hz = 1e9\n[[carrier]]\noffset_hz = 2e6\nfrequency_hz = 2e9", "one frequency"),
        ("modcod = 'qpsk-1/2'", "would leave a seam"),
        ("[ofdm]", "each describe the whole signal"),
        ("[predistortion]\nmethod = 'static'", 'several carriers also take "block"'),
        ("[predistortion]\nmethod = 'block'\npapr_db = 5", "crest-factor reduction"),
        ("rolloff = 0.2\n[[case]]\nname = 'A'\nrolloff = 0.1", "every carrier has its own"),
    ],
)
def test_what_has_no_meaning_is_refused_with_its_cause(capsys, more, cause):
    start = "[signal]\nsymbol_rate_hz = 1e6\n[sweep]\nibo_db = 9\n[[carrier]]\noffset_hz = 0\n"
    Path("plan.toml").write_text(start + more)
    assert main(["run", "plan.toml", "--out", "run"]) == 2
    assert cause in " ".join(capsys.readouterr().err.split())
