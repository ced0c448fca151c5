import math
from types import SimpleNamespace

import pytest

from ampbench.bench.runs.limits import Limit, outcomes, row_verdict, run_verdict
from ampbench.sequences.core.reading import bench_floor

EVM = Limit("evm_rms_pct", 0, 10, {})


@pytest.mark.parametrize(
    ("limit", "row", "verdict"),
    [
        (EVM, {"evm_rms_pct": 10.0, "locked": True}, "pass"),
        (EVM, {"evm_rms_pct": 10.001}, "fail"),
        (EVM, {"evm_rms_pct": math.nan}, "inconclusive"),
        (EVM, {"evm_rms_pct": None}, "inconclusive"),
        (EVM, {}, "inconclusive"),
        (EVM, {"evm_rms_pct": 1.0, "clipped": True}, "inconclusive"),
        (EVM, {"evm_rms_pct": 1.0, "levelled": False}, "inconclusive"),
        (EVM, {"evm_rms_pct": 1.0, "calibrated": False}, "pass"),
        (Limit("mer_db", 20, None, {}), {"mer_db": math.inf}, "inconclusive"),
        (Limit("acpr_db", None, -20, {}), {"acpr_db": -30.0, "locked": False}, "inconclusive"),
        (
            Limit("output_dbm", 20, None, {}),
            {"output_dbm": 25, "calibrated": False},
            "inconclusive",
        ),
        (Limit("obo_db", None, 3, {}), {"obo_db": 9, "calibrated": False}, "inconclusive"),
        (Limit("peak_pae_pct", 40, None, {}), {"peak_pae_pct": 105.0}, "inconclusive"),
        (Limit("ber", None, 1e-6, {}), {"ber": 0.0, "ber_high": 4e-5}, "inconclusive"),
        (Limit("ber", None, 1e-4, {}), {"ber": 0.0, "ber_high": 4e-5}, "pass"),
        (Limit("ber", None, 1e-4, {}), {"ber": 1e-3, "ber_low": 9e-4}, "fail"),
    ],
)
def test_only_a_sound_figure_inside_its_bounds_passes(limit, row, verdict):
    outcome = limit.outcome([row])
    assert (
        row_verdict([limit], row) == outcome["verdict"] == run_verdict([outcome], [row]) == verdict
    )
    assert bool(outcome["reason"]) == (verdict != "pass")


def test_the_worst_row_decides():
    rows = [{"evm_rms_pct": value} for value in (3, 12, None, 14, 5)]
    outcome = EVM.outcome(rows)
    assert [outcome[key] for key in ("verdict", "measured", "margin", "row")] == ["fail", 14, -4, 3]


def test_a_limit_that_matches_no_row_fails():
    outcome = Limit("evm_rms_pct", None, 8, {"ibo_db": [11]}).outcome([{"ibo_db": 12.0}])
    assert (outcome["verdict"], outcome["reason"]) == ("fail", "it matches no row")


def test_where_takes_planned_levels_any_case_and_typed_numbers():
    where = {"obo_db": [3], "case": ["High"], "frequency_hz": ["2.4 GHz"], "code_rate": ["4/5"]}
    row = {
        "obo_db": 3.004,
        "target_obo_db": 3.0,
        "case": "HIGH",
        "frequency_hz": 2.4e9,
        "code_rate": 0.8,
    }
    limit = Limit("mer_db", 0, None, where)
    assert limit.covers(row)
    assert not any(limit.covers(row | {key: None}) for key in row.keys() - {"obo_db"})


def test_an_unfinished_run_passes_nothing_and_a_run_without_lock_is_inconclusive():
    assert EVM.outcome([{"evm_rms_pct": 1}], finished=False)["verdict"] == "inconclusive"
    assert run_verdict([], [{"locked": False}]) == "inconclusive"
    assert run_verdict([], [{"locked": False}, {"locked": True}]) == "pass"


@pytest.mark.parametrize(
    ("key", "row", "near"),
    [
        ("evm_rms_pct", {"evm_rms_pct": 1.4, "floor_evm_rms_pct": 1.0}, True),
        ("evm_rms_pct", {"evm_rms_pct": 1.42, "floor_evm_rms_pct": 1.0}, False),
        ("evm_peak_pct", {"evm_peak_pct": 9, "evm_rms_pct": 1.2, "floor_evm_rms_pct": 1.0}, True),
        ("mer_db", {"mer_db": 37.1, "floor_mer_db": 40}, True),
        ("mer_db", {"mer_db": 36.9, "floor_mer_db": 40}, False),
        ("acpr_lower_db", {"acpr_lower_db": -48, "acpr_db": -30, "floor_acpr_db": -50}, True),
        ("acpr_db", {"acpr_db": -46, "floor_acpr_db": -50}, False),
        (
            "mask_margin_db",
            {"mask_margin_db": 1, "mask_density_db": -49, "floor_acpr_db": -50},
            True,
        ),
    ],
)
def test_a_figure_near_the_benchs_floor_neither_passes_nor_fails(key, row, near):
    found = [Limit(key, low, None, {}).judge(row)[0] for low in (-99, 99)]
    assert found == (["inconclusive"] * 2 if near else ["pass", "fail"])


def test_a_summary_figure_has_the_faults_of_its_own_rows():
    rows = [{"frequency_hz": 1e9, "calibrated": True}, {"frequency_hz": 2e9, "calibrated": False}]
    summary = {"groups": [{"frequency_hz": at, "op1db_dbm": 30} for at in (1e9, 2e9)]}
    limits = [Limit("op1db_dbm", 20, None, {"frequency_hz": [at]}, True) for at in (1e9, 2e9)]
    assert [o["verdict"] for o in outcomes(limits, rows, summary)] == ["pass", "inconclusive"]


def test_the_rig_adds_its_floor_and_withdraws_what_it_cannot_see():
    rig = SimpleNamespace(floor=lambda *_: {"mer_db": 40}, usable_hz=lambda rate_hz: 0.8 * rate_hz)
    row = {"symbol_rate_hz": 1, "mer_db": 30, "acpr_db": -60}
    row |= {"acpr_offset_hz": 1.25, "acpr_adjacent_width_hz": 1.25}
    assert bench_floor(row | {"sample_rate_hz": 5}, rig).row == {"floor_mer_db": 40}
    narrow = row | bench_floor(row | {"sample_rate_hz": 4}, rig).row
    verdict, reason = Limit("acpr_db", None, -30, {}).judge(narrow)
    assert (narrow["acpr_db"], verdict) == (None, "inconclusive") and "bandwidth" in reason


@pytest.mark.parametrize(
    ("floor_dbc", "most_dbc", "verdict"),
    [(-58.5, -56, "inconclusive"), (-58.5, -50, "pass"), (-80, -56, "fail")],
)
def test_a_guard_band_does_not_fail_a_unit_for_the_floor_of_the_bench(floor_dbc, most_dbc, verdict):
    row = {"h2_dbc": -58.0, "h2_dbc_u": 3.5, "floor_h2_dbc": floor_dbc}
    assert Limit("h2_dbc", None, most_dbc, {}, guarded=True).judge(row)[0] == verdict
