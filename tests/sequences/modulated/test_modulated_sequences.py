"""The mask, the highest output, BER, the soak and the datasheet that chains them."""

import math

import numpy as np
import pytest
from scipy.special import erfc

from ampbench.bench import run
from ampbench.bench.runs.plan import load_plan
from ampbench.dsp.errors import InputError
from ampbench.dsp.transmit import shape
from ampbench.instruments import Rig, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.sequences.catalogue import SEQUENCES

QPSK = {"constellation": "qpsk", "symbol_rate_hz": 1e6, "rolloff": 0.25, "symbols": 2048}
OURS = ("cw", "gain", "two-tone", "npr", "mask", "max-output", "ber", "soak", "datasheet")


def masked(offsets, levels, **more):
    mask = {"offset_symbol_rates": offsets, "level_db": levels}
    return {"sequence": "mask", "signal": QPSK, "sweep": {"ibo_db": 10}, "mask": mask} | more


def test_the_mask_finds_the_half_power_point_of_the_pulse():
    # A raised cosine is 3.01 dB down at half the symbol rate. 655 lines scatter by 0.17 dB.
    plan = masked([0.5, 0.56, 1.5], [-1, 20, 20], signal=QPSK | {"symbols": 32768})
    table = run(plan, rig={"simulator": {"amplifier": "linear", "carrier_offset_hz": 90e3}})
    assert table.mask_margin_db[0] == pytest.approx(2.01, abs=0.5)
    assert abs(table.mask_offset_hz[0]) == pytest.approx(0.5e6, abs=5e3)
    assert table.attrs["verdict"] == "pass"


def test_a_mask_is_a_limit_and_each_side_and_step_counts():
    rig = {"simulator": {"amplifier": "linear", "noise_dbm_hz": -70}}  # 30 dB under the carrier
    signal = QPSK | {"symbols": 16384}
    plan = masked([-1.5, -1, -1, 1.5], [-33, -33, 10, 10], signal=signal)
    plan["mask"]["resolution_hz"] = 200e3
    table = run(plan, rig=rig)
    assert table.mask_margin_db[0] == pytest.approx(-3, abs=0.25) and table.mask_offset_hz[0] < 0
    assert table.attrs["verdict"] == "fail"


def highest(search, rig, **more):
    return run({"sequence": "max-output", "signal": QPSK, "search": search} | more, rig=rig)


def test_the_highest_output_is_where_a_plain_model_meets_the_limit():
    table = highest({"acpr_db": -30}, "rapp", signal=QPSK | {"symbols": 8192})
    x = shape(1j ** np.random.default_rng(5).integers(4, size=8192), sps=8, rolloff=0.25)
    x *= 10 ** (table.input_dbm[0] / 20)
    y = x / (1 + np.abs(x) ** 4) ** 0.25
    level, f = np.abs(np.fft.fft(y)) ** 2, np.fft.fftfreq(y.size, 1 / 8) / 1.25
    acpr_db = 10 * math.log10(level[abs(f - 1) < 0.5].sum() / level[abs(f) < 0.5].sum())
    assert acpr_db == pytest.approx(-30, abs=0.3)  # other data
    assert table.output_dbm[0] == pytest.approx(30 + 10 * np.log10(np.mean(abs(y) ** 2)), abs=0.02)
    assert -30.05 < table.acpr_db[0] <= -30 and table.limited_by[0] == "acpr_db"
    assert table.attrs["verdict"] == "pass"


def test_the_search_climbs_out_of_noise_and_stops_at_the_rating():
    rig = {"simulator": {"amplifier": "linear", "noise_dbm_hz": -66}}
    table = highest({"mer_db": 23}, rig | {"amplifier": {"max_input_dbm": -8}})
    assert (table.input_dbm[0], table.limited_by[0]) == (-8, "rating")


def test_a_limit_that_no_level_meets_fails():
    with pytest.warns(UserWarning, match="No level met"):
        table = highest({"mer_db": 45}, {"simulator": {"noise_dbm_hz": -75}})
    assert table.attrs["verdict"] == "fail" and table.output_dbm_doubt[0]


def test_ber_stops_on_its_errors_or_its_bits_and_agrees_with_theory():
    signal = QPSK | {"symbols": 16384}
    sweep = {"ibo_db": 10, "ebn0_db": [4, 7, 14]}
    plan = {"sequence": "ber", "signal": signal, "sweep": sweep}
    table = run(plan | {"stop": {"errors": 100, "bits": 200_000}}, rig="linear")
    for row in table[:2].itertuples():
        theory = erfc(math.sqrt(10 ** (row.ebn0_db / 10))) / 2
        assert row.ber == pytest.approx(theory, rel=3 / math.sqrt(row.bit_errors))
        assert 100 <= row.bit_errors < 100 + 1.5 * theory * 32768
    assert table.batches[0] == 1 < table.batches[1] and table.batches[2] == 7
    assert table.ber[2] == 0 and table.ber_high[2] == pytest.approx(3.69 / table.bits[2], rel=0.01)


def test_a_soak_holds_its_input_and_finds_the_drift(monkeypatch):
    from dataclasses import replace

    capture, waits = Rig.capture, []

    def sagging(self, count, **keys):
        taken = capture(self, count, **keys)
        return replace(taken, scale_dbm=taken.scale_dbm - 0.1 * max(len(waits) - 1, 0))

    monkeypatch.setattr(Rig, "wait", lambda _, seconds: waits.append(seconds))
    monkeypatch.setattr(Rig, "capture", sagging)
    plan = {"sequence": "soak", "signal": QPSK, "sweep": {"obo_db": 6}}
    plan |= {"soak": {"duration_s": 150, "interval_s": 60}}
    table = run(plan | {"limits": {"gain_drift_db": {"max": 0.25}}}, rig="linear")
    assert list(table.time_s) == [0, 60, 120, 150] and table.input_dbm.nunique() == 1
    assert table.attrs["limits"][0]["measured"] == pytest.approx(0.3, abs=0.001)
    assert table.attrs["verdict"] == "fail"


STEPS = [
    {"name": "A", "sequence": "cw", "cw": {"step_db": 2}, "limits": {"op1db_dbm": {"min": 25}}},
    {"sequence": "two-tone", "sweep": {"obo_db": [10, 6]}, "limits": {"im3_dbc": {"max": -25}}},
    {"name": "C", "sweep": {"obo_db": 6}, "limits": {"gain_db": {"min": 29}}},
]


def test_a_datasheet_gives_each_step_its_own_rows_and_limits_under_one_verdict():
    shared = {"frequency_hz": [1e9, 2e9], "signal": QPSK}
    table = run({"sequence": "datasheet", "step": STEPS} | shared)
    found = [(o["step"], o["verdict"], o["rows"]) for o in table.attrs["limits"]]
    assert found == [("A", "pass", 2), ("two-tone", "fail", 4), ("C", "pass", 2)]
    assert table.attrs["verdict"] == "fail"
    alone = run({"signal": QPSK, "sweep": {"obo_db": 6, "frequency_hz": [1e9, 2e9]}})
    assert list(table[table.step == "C"].mer_db) == list(alone.mer_db)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_datasheet_runs_unchanged_on_a_rack():
    plan = {"sequence": "datasheet", "signal": QPSK, "step": STEPS}
    simulated = run(plan, rig={"simulator": {}, "amplifier": {"frequency_hz": 2.4e9}})
    with Rack("rs") as rack:
        table = run(plan, rig=rack.rig())
    for ours, theirs in zip(simulated.attrs["limits"], table.attrs["limits"], strict=True):
        assert theirs["measured"] == pytest.approx(ours["measured"], abs=0.15)
    assert table.pae_pct.max() > 10


@pytest.mark.parametrize("name", OURS)
def test_each_built_in_plan_is_fit_for_the_simulator_and_a_pluto(name):
    pluto = {"driver": "pluto", "address": "ip:127.0.0.1:1"}  # never opened
    amplifier = {"frequency_hz": 2.4e9, "gain_db": 40, "saturated_dbm": 30}
    amplifier |= {"max_input_dbm": -5, "max_peak_input_dbm": 0}
    ends = {"source": pluto | {"full_scale_dbm": 7}, "receiver": pluto}
    plan = load_plan(name)
    assert plan.kind == name and name in SEQUENCES
    for rig in "dvb-ka", ends | {"amplifier": amplifier, "after": [{"loss_db": 50}]}:
        assert plan.checked(load_rig(rig))[0]


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (masked([1, 3], [-20, -30]), "Set sample_rate_hz"),
        (masked([1, 0.5], [-20, -30]), "must rise"),
        (masked([0.5, 1], [-20]), "2 offsets and 1 levels"),
        ({"sequence": "ber", "sweep": {"ibo_db": 9}}, "No noise is given"),
        ({"sequence": "max-output", "search": {}}, "Say what must be met"),
        ({"sequence": "max-output", "search": {"mer_db": 9}, "sweep": {"IBO_dB": 9}}, "Take the"),
        ({"sequence": "datasheet", "step": [STEPS[0], STEPS[0]]}, "its own name"),
        ({"sequence": "datasheet", "step": [{"name": "X", "sequence": "npr"}]}, "step 'X': No dr"),
        ({"sequence": "datasheet", "step": STEPS, "limits": STEPS[0]["limits"]}, "to a step"),
    ],
)
def test_a_bad_plan_is_refused_by_its_cause(plan, message):
    with pytest.raises(InputError, match=message):
        run(plan)


@pytest.mark.parametrize("plan", [{"signal": QPSK}, {"sequence": "two-tone"}])
def test_an_output_near_the_receivers_noise_is_not_judged(plan):
    plan = plan | {"sweep": {"input_dbm": [-72, -20]}, "limits": {"output_dbm": {"min": -99}}}
    with Rack("keysight") as rack, pytest.warns(UserWarning) as caught:
        table = run(plan, rig=rack.rig())
    assert table.output_dbm[0] > -72 + 30 + 0.5
    assert list(table.verdict) == ["inconclusive", "pass"]
    assert any("Row 0: The output is within 10 dB" in str(each.message) for each in caught)


def test_an_acpr_that_the_carriers_offset_hides_is_explained():
    plan = {"signal": QPSK, "sweep": {"ibo_db": 10}}
    with pytest.warns(UserWarning, match="no ACPR: the carrier's offset.*Raise sample_rate_hz"):
        table = run(plan, rig={"simulator": {"carrier_offset_hz": 150e3}})
    assert table.acpr_lower_db[0] < -20 and math.isnan(table.acpr_upper_db[0])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.long
def test_a_predistorted_signal_is_kept_within_a_narrow_source(tmp_path):
    signal = {"constellation": "16qam", "symbol_rate_hz": 1e6, "sample_rate_hz": 8e6}
    plan = {"signal": signal | {"symbols": 1024}, "sweep": {"ibo_db": 9}}
    with Rack("keysight") as rack:
        rig = rack.rig()
        rig["source"]["bandwidth_hz"] = 1.6e6
        both = plan | {"sweep": {"ibo_db": 9, "predistortion": ["none", "sample"]}}
        table = run(both, rig=rig, out=tmp_path / "run")
        assert table.mer_db[1] > table.mer_db[0] + 3
        saved = plan | {
            "predistortion": {"method": str(tmp_path / "run/points/1/predistorter.json")}
        }
        assert run(saved, rig=rig).mer_db[0] == pytest.approx(table.mer_db[1], abs=0.5)
        rig["source"]["bandwidth_hz"] = 1e6
        with pytest.raises(InputError, match="wide"):
            run(saved, rig=rig)
