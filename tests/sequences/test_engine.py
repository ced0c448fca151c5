"""One setting gives one figure by every road, and the features combine."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ampbench.bench import analyze, load_run, run
from ampbench.bench.runs.plan import load_plan
from ampbench.dsp import InputError
from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.quantities import groups, is_annotation, quantity
from ampbench.instruments import load_rig
from ampbench.sequences.core.session import Session

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QPSK = {"constellation": "qpsk", "symbol_rate_hz": 1e6, "rolloff": 0.25, "symbols": 2048}
MASK = {"offset_symbol_rates": [0.7, 1.5], "level_db": [-24, -34], "resolution_hz": 1e5}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


def some(*values):
    return st.sampled_from(values)


def table_of(**keys):
    """Draw a table in which a key of None is left out."""
    return st.fixed_dictionaries(keys).map(lambda t: {k: v for k, v in t.items() if v is not None})


SIGNALS = table_of(
    constellation=some("qpsk", "16qam", "16apsk-3/4", "32apsk-4/5"),
    symbol_rate_hz=st.just(1e6),
    rolloff=some(0.15, 0.3, 0.35),
    symbols=some(2048, 3000),
    sample_rate_hz=some(None, 6e6, 20e6),
    seed=st.integers(1, 999),
)
ANALYSES = table_of(
    equalizer=some("cma+sdd", "cma+dd", "none"),
    detector=some("nearest", "phase-noise"),
    acpr_width_hz=some(None, 0.5e6, 1e6),
    acpr_adjacent_width_hz=some(None, 0.3e6, 1e6),
    acpr_offset_hz=some(None, 1.4e6),
)
RIGS = table_of(
    amplifier=some("saleh", "dvb-ka", "rapp"),
    carrier_offset_hz=some(None, 7e3),
    phase_noise_dbc_hz=some(None, -92),
    noise_dbm_hz=some(None, -70),
).map(lambda simulator: {"simulator": simulator})
BY_ANALYZE = "mer_db mer_unequalized_db acpr_db acpr_lower_db papr_db papr_1e3_db iq_offset_db"
EXACT = "bit_errors symbol_errors blind acpr_offset_hz acpr_width_hz acpr_adjacent_width_hz"


@settings(max_examples=16)
@given(SIGNALS, ANALYSES, RIGS, some(14, 9, 5))
def test_analyze_gives_a_runs_figures_from_its_capture(
    tmp_path_factory, signal, analysis, rig, ibo_db
):
    plan = {"signal": signal, "analysis": analysis, "sweep": {"ibo_db": ibo_db}}
    out = tmp_path_factory.mktemp("run")
    row = run(plan | {"store": {"captures": True}}, rig=rig, out=out).iloc[0]
    told = {key: signal[key] for key in ("constellation", "symbol_rate_hz", "rolloff")}
    point = out / "points/0"
    found = analyze(
        point / "capture.sigmf-meta", reference=point / "symbols.npy", **told, **analysis
    ).figures
    assert row.locked and found["locked"]
    for key in BY_ANALYZE.split():
        assert found[key] == pytest.approx(row[key], abs=0.02), key
    for key in [*EXACT.split(), "information_bits", "occupied_bandwidth_hz"]:
        assert found[key] == pytest.approx(row[key], rel=1e-4), key
    assert found["power_dbm"] == pytest.approx(row.output_dbm, abs=0.005)


def test_the_acpr_channels_touch_but_clear_the_signal(tmp_path):
    signal = {"constellation": "16qam", "symbol_rate_hz": 1e6, "rolloff": 0.3}
    plan = {"signal": signal, "sweep": {"ibo_db": 12}, "analysis": {"acpr_width_hz": 1e6}}
    row = run(plan | {"store": {"captures": True}}, rig="saleh", out=tmp_path).iloc[0]
    found = analyze(
        tmp_path / "points/0/capture.sigmf-meta", acpr_width_hz=1e6, rolloff=0.3
    ).figures
    assert [row.acpr_db, found["acpr_db"]] == pytest.approx([-32.3, -32.3], abs=0.1)
    assert found["acpr_offset_hz"] == pytest.approx(1.3e6, rel=0.01)


@settings(max_examples=8)
@given(SIGNALS, ANALYSES, RIGS, some("none", "static"), some(14, 20))
def test_ber_counts_on_from_the_sweeps_own_row(signal, analysis, rig, method, esn0_db):
    plan = {"signal": signal, "analysis": analysis, "predistortion": {"symbols": 1024}}
    plan["sweep"] = {"ibo_db": 12, "esn0_db": esn0_db, "predistortion": method}
    swept = run(plan, rig=rig)
    counted = run(plan | {"sequence": "ber", "stop": {"errors": 1, "bits": 1}}, rig=rig)
    assert counted[swept.columns].equals(swept)


def test_every_batch_of_a_ber_count_uses_the_detector():
    signal = {"constellation": "64qam", "symbol_rate_hz": 1e6}
    plan = {"signal": signal, "sweep": {"ibo_db": 10, "esn0_db": 30}}
    rig = {"simulator": {"amplifier": "linear", "phase_noise_dbc_hz": -82}}
    plain, plan["analysis"] = run(plan, rig=rig).ber[0], {"detector": "phase-noise"}
    swept = run(plan, rig=rig).ber[0]
    counted = run(plan | {"sequence": "ber", "stop": {"errors": 1500}}, rig=rig).iloc[0]
    assert counted.batches > 3 and plain > 1.5 * swept
    assert counted.ber == pytest.approx(swept, rel=0.1)  # the phase noise is the same in each


STEPS = [
    {"sequence": "cw", "cw": {"step_db": 4}},
    {"sequence": "gain", "sweep": {"offset_hz": [-1e6, 1e6]}},
    {"sequence": "two-tone", "sweep": {"input_dbm": [-20, -6]}},
    {"sequence": "npr", "sweep": {"output_dbm": 29.9}, "noise": {"lines": 8192}},
    {"sweep": {"input_dbm": -6}, "signal": QPSK | {"sample_rate_hz": 2.3456789e6}},
    {"sequence": "mask", "sweep": {"input_dbm": -6}, "signal": QPSK, "mask": MASK},
    {"sequence": "max-output", "signal": QPSK, "search": {"mer_db": 90}},
    {"sequence": "soak", "signal": QPSK, "sweep": {"input_dbm": -6}, "soak": {"duration_s": 60}},
    {
        "sequence": "total-degradation",
        "signal": QPSK,
        "fec": {"rate": "1/2"},
        "sweep": {"input_dbm": 0},
    },
]


@settings(max_examples=12)
@given(st.permutations(STEPS).map(lambda steps: steps[:3]), RIGS)
@pytest.mark.long
def test_a_step_gives_the_same_rows_and_warnings_alone_and_in_a_datasheet(steps, rig):
    named = [step | {"name": f"S{n}"} for n, step in enumerate(steps)]
    whole, first = run({"sequence": "datasheet", "step": named}, rig=rig), 0

    def causes(table):
        return {
            text.partition(": ")[2] if text[0] in "RS" else text for text in table.attrs["warnings"]
        }

    alone = [run(step, rig=rig) for step in steps]
    for table in alone:
        part = whole[table.columns][first : first + len(table)].reset_index(drop=True)
        for key in table:
            assert list(part[key].dropna()) == list(table[key].dropna()), key
        first += len(table)
    assert causes(whole) == set().union(*map(causes, alone))


def test_a_datasheet_keeps_a_warning_that_needs_the_rig():
    rig, step = load_rig("saleh"), STEPS[-1]
    rig.levels = type(rig.levels)(30, None, 30, "rated")
    for plan in step, {"sequence": "datasheet", "step": step}:
        assert any("no reference" in text for text in run(plan, rig=rig).attrs["warnings"])


def test_every_row_has_dc_power_and_efficiency():
    # The simulated supply draws 2 W (0.1 + 0.9 sqrt(Pout / 1 W)).
    for step in STEPS:
        for row in run(step).itertuples():
            output_w = 10 ** (row.output_dbm / 10 - 3)
            assert row.dc_power_w == pytest.approx(0.2 + 1.8 * output_w**0.5, rel=0.02), step
            assert row.efficiency_pct == pytest.approx(100 * output_w / row.dc_power_w)


def test_a_mask_is_held_in_a_sweep_and_through_a_soak():
    plan = {"signal": QPSK, "sweep": {"ibo_db": [14, 2]}, "mask": MASK}
    swept = run(plan)
    soaked = run(plan | {"sequence": "soak", "soak": {"duration_s": 60}})
    assert list(swept.verdict) == ["pass", "fail"] and soaked.attrs["verdict"] == "fail"
    assert list(soaked.mask_margin_db) == pytest.approx(np.repeat(swept.mask_margin_db, 2), abs=0.3)
    with pytest.raises(InputError, match="mask_margin_db"):
        run({"signal": QPSK, "sweep": {"ibo_db": 9}, "limits": {"mask_margin_db": {"min": 0}}})


@pytest.mark.parametrize(("search", "margin_db"), [({}, 0), ({"mask_margin_db": 2}, 2)])
def test_a_mask_is_the_aim_of_the_highest_output(search, margin_db):
    row = run({"sequence": "max-output", "signal": QPSK, "mask": MASK, "search": search}).iloc[0]
    assert row.limited_by == "mask_margin_db"
    swept = run(
        {"signal": QPSK, "mask": MASK, "sweep": {"input_dbm": row.input_dbm + np.array([0, 0.5])}}
    )
    # The margin is a difference of levels in single precision, and the search drives it to zero.
    assert swept.mask_margin_db[0] == pytest.approx(row.mask_margin_db, abs=1e-5)
    assert swept.mask_margin_db[1] < row.mask_margin_db and row.mask_margin_db >= margin_db
    assert row.mask_margin_db < margin_db + 0.1


def test_a_session_tells_what_it_does_and_returns_its_warnings():
    plan = {"signal": QPSK, "sweep": {"obo_db": 0, "predistortion": "static"}}
    rig, events = load_rig("saleh"), []
    (point,) = load_plan(plan | {"predistortion": {"symbols": 1024}}).checked(rig)[0]
    with rig:
        result = Session(rig, events.append).measure(point)
    assert [event.stage for event in events] == ["training", "capturing"]
    assert result.row["levelled"] is False and any("Ask for less" in w for w in result.warnings)


def test_every_figure_that_a_limit_may_bound_is_declared_once():
    declared = [key for group in groups().values() for key in group]
    assert len(declared) == len(set(declared))
    for name in "cw gain two-tone npr mask max-output ber soak total-degradation wavelet".split():  # noqa: SIM905
        sequence = load_plan(name).sequence
        keys = [*sequence.figures, *sequence.summary_figures]
        assert {key for key in keys if not is_annotation(key)} <= set(declared)
        assert all(quantity(key).label for key in keys)


def test_a_run_folder_opens_as_the_table_that_the_run_gave(tmp_path):
    table = run({"signal": QPSK, "sweep": {"ibo_db": [12, 6]}}, out=tmp_path)
    stored = load_run(tmp_path)
    assert stored.table.equals(table) and stored.table.attrs == table.attrs
    assert stored.traces(1)["spectrum.output_db"].size > 100
    figure = stored.figures()["EVM against IBO"]
    assert list(figure.axes[0].lines[0].get_ydata()) == list(table.evm_rms_pct[::-1])
    assert figure._repr_png_().startswith(b"\x89PNG")
    for wrong in 7, tmp_path / "points":
        with pytest.raises(InputError, match="folder"):
            load_run(wrong)


def plain_information(folder, rolloff):
    """Pragmatic information by a receiver that shares no code with the product's."""
    sent, y = np.load(folder / "symbols.npy"), np.fromfile(folder / "capture.sigmf-data", "c8")
    f = np.fft.fftfreq(y.size, sent.size / y.size)
    y = np.fft.ifft(
        np.fft.fft(y) * np.cos(np.pi / 2 * np.clip((abs(f) - 0.5) / rolloff + 0.5, 0, 1))
    )
    train = np.kron(sent, [1, 0, 0, 0])
    y = np.roll(y, -abs(np.fft.ifft(np.fft.fft(y) * np.fft.fft(train).conj())).argmax())
    taps = np.column_stack([np.roll(y, -2 * k)[::4] for k in range(-10, 11)])
    z = taps @ np.linalg.lstsq(taps, sent, rcond=None)[0]
    z /= np.vdot(sent, z) / np.vdot(sent, sent)
    points = named_constellation("32apsk-4/5").points
    likelihood = np.exp(-(abs(z[:, None] - points) ** 2) / np.mean(abs(z - sent) ** 2))
    labels, information = abs(sent[:, None] - points).argmin(axis=1), 5
    for bit in range(5):
        agrees = (np.arange(32) ^ labels[:, None]) >> bit & 1 == 0
        information += np.log2((likelihood * agrees).sum(axis=1) / likelihood.sum(axis=1)).mean()
    return information


def test_information_does_not_depend_on_how_the_receiver_locked(tmp_path):
    plan = {"predistortion": {"method": "static", "symbols": 2048}, "store": {"captures": True}}
    table = run(
        plan | {"sweep": {"ibo_db": 6, "esn0_db": [13, 14.5]}}, rig="transponder", out=tmp_path
    )
    assert list(table.blind) == [False, True]
    wanted = [plain_information(tmp_path / f"points/{n}", 0.3) for n in (0, 1)]
    assert list(table.information_bits) == pytest.approx(wanted, abs=0.012)
