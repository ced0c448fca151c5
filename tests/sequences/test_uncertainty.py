"""The budgets, against a worked one and against benches whose errors were drawn at random."""

import math

import drawn_bench
import numpy as np
import pytest
from budgets import one_sensor, stating_all

from ampbench.bench import load_run, run
from ampbench.dsp import InputError, Waveform
from ampbench.instruments import load_rig
from ampbench.instruments.emulators import Rack
from ampbench.reports.sections import blocks
from ampbench.sequences.uncertainty.budgets import row_budgets

AT_ONE_LEVEL = {"sequence": "cw", "sweep": {"input_dbm": [-10]}}
ROW = {"input_dbm": -10.0, "output_dbm": 20.0, "gain_db": 30.0, "calibrated": True}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def rack():
    with Rack("keysight", roles=["power_meter"], level_error_db=1) as served:
        yield served


def budget(tables, key, **row):
    return row_budgets(load_rig(tables), ROW | row)[key]


def test_a_run_and_its_report_have_the_worked_budget(rack, tmp_path):
    table = run(AT_ONE_LEVEL, rig=one_sensor(rack), out=tmp_path)
    assert table.output_dbm_u[0] == pytest.approx(0.237, abs=5e-4)
    assert table.gain_db_u[0] == pytest.approx(0.327, abs=5e-4)
    tables = [each for each in blocks(load_run(tmp_path).document) if getattr(each, "rows", ())]
    (printed,) = (each for each in tables if each.columns[0].label == "Term")
    lines = {row[0].text: [cell.text for cell in row[1:5]] for row in printed.rows}
    assert lines["Sensor calibration"] == ["0.100 dB", "2", "0.0500", ""]
    assert lines["Sensor linearity"] == ["±0.050 dB", "√3", "0.0289", "(2) 0.0408"]
    assert lines["Sensor repeatability"] == ["0.020 dB", "1", "0.0200", "(2) 0.0283"]
    assert lines["Mismatch: amplifier to sensor's coupler"] == ["±0.121 dB", "√2", *["0.0857"] * 2]
    assert lines["Mismatch: sensor's coupler to sensor"] == ["±0.029 dB", "√2", *["0.0204"] * 2]
    assert lines["Mismatch: source to amplifier"] == ["±0.158 dB", "√2", "", "0.1117"]
    assert lines["Mismatch: source to sensor"] == ["±0.055 dB", "√2", "", "0.0390"]
    assert lines["Combined standard uncertainty"][2:] == ["0.1183", "0.1634"]
    assert lines["Expanded, k = 2"][2:] == ["0.237", "0.327"]


def test_a_sensor_at_two_frequencies_does_not_cancel(rack):
    tables = one_sensor(rack)
    tables["amplifier"]["lo_hz"] = 5e9
    assert budget(tables, "gain_db")["expanded"] == pytest.approx(0.356, abs=5e-4)


@pytest.mark.parametrize(
    ("table", "key", "lacking"),
    [
        ("power_meter", "calibration_db", {"output_dbm"}),  # in gain it cancels
        ("power_meter", "path_db", {"output_dbm", "gain_db"}),
        ("power_meter", "path_output_vswr", {"output_dbm", "gain_db"}),
        ("power_meter", "repeatability_db", {"output_dbm", "gain_db"}),
        ("source", "vswr", {"gain_db"}),
    ],
)
def test_a_missing_term_is_named_and_leaves_no_total(rack, table, key, lacking):
    tables = one_sensor(rack)
    del tables[table]["uncertainty"][key]
    for figure in "output_dbm", "gain_db":
        found = budget(tables, figure)
        assert found["missing"] == [f"{table}.uncertainty.{key}"] * (figure in lacking)
        assert (found["expanded"] is None) == (figure in lacking)


def test_another_level_needs_the_linearity_of_the_source(rack):
    tables = one_sensor(rack)
    assert budget(tables, "gain_db", input_dbm=-20)["missing"] == [
        "source.uncertainty.linearity_db"
    ]
    tables["source"]["uncertainty"]["linearity_db"] = 0.3
    expected = 2 * math.sqrt(0.16345**2 + 2 * 0.3**2 / 3)
    assert budget(tables, "gain_db", input_dbm=-20)["expanded"] == pytest.approx(expected, abs=1e-3)


def test_a_short_cable_does_not_hide_the_mismatch_behind_it(rack):
    tables = one_sensor(rack)
    tables["before"] = {"loss_db": 0, "input_vswr": 1, "output_vswr": 1}
    assert budget(tables, "gain_db")["expanded"] == pytest.approx(0.327, abs=5e-4)


def test_nominal_or_doubtful_levels_have_no_uncertainty(rack):
    assert budget(one_sensor(rack), "gain_db", calibrated=False)["expanded"] is None
    assert budget(one_sensor(rack), "gain_db", clipped=True) is None


def test_a_rig_that_states_nothing_gets_no_keys(rack):
    assert not [key for key in run(AT_ONE_LEVEL, rig=rack.rig()) if key.endswith("_u")]


def test_efficiency_adds_the_errors_of_the_supply_to_that_of_the_output():
    with Rack("keysight", roles=["power_meter", "supply"], level_error_db=1) as rack:
        tables = one_sensor(rack)
    tables["supply"]["uncertainty"] = {"voltage_pct": 3, "current_offset_a": "10 mA"}
    row = {"dc_power_w": 2.0, "rail1_v": 20.0, "rail1_a": 0.1, "efficiency_pct": 5.0}
    shares = 0.1183 * math.log(10) / 10, 0.03 / math.sqrt(3), 0.1 / math.sqrt(3)
    found = budget(tables, "efficiency_pct", **row)["expanded"]
    assert found == pytest.approx(2 * 5 * math.hypot(*shares), rel=1e-3)


def test_the_power_within_a_pulse_has_the_errors_of_two_currents_over_the_duty():
    with Rack("keysight", roles=["power_meter", "supply"], level_error_db=1) as rack:
        tables = one_sensor(rack)
    tables["supply"]["uncertainty"] = {"voltage_pct": 1, "current_offset_a": "10 mA"}
    row = {"rail1_v": 25.0, "rail1_a": 0.56, "mean_dc_power_w": 14.0, "idle_dc_power_w": 5.0}
    row |= {"dc_power_w": 95.0, "pulse_output_dbm": 47.0, "mean_output_dbm": 37.0}
    rng, count = np.random.default_rng(1), 100_000
    volts = 25 * rng.uniform(0.99, 1.01, count)
    mean_a, idle_a = (amps + rng.uniform(-0.01, 0.01, count) for amps in (0.56, 0.2))
    drawn_a = {"mean_dc_power_w": mean_a, "idle_dc_power_w": idle_a}
    for key, amps in (drawn_a | {"dc_power_w": (mean_a - 0.9 * idle_a) / 0.1}).items():
        found = budget(tables, key, **row)["standard"]
        assert found == pytest.approx(np.std(volts * amps), rel=0.01)


@pytest.mark.parametrize("off_db", [-0.8, 0.8])
def test_a_traceable_reading_corrects_the_input_but_never_raises_the_ceiling(off_db):
    with Rack("keysight", roles=["power_meter"], level_error_db=1 + off_db) as rack:
        tables = one_sensor(rack)
        tables["measured_input"]["input_dbm"] += off_db
        tables["amplifier"]["max_input_dbm"] = -5
        tone = Waveform(np.ones(64, complex), 1e6)
        with load_rig(tables) as rig:
            rig.play(tone, input_dbm=-12)
            assert rack.input_dbm == pytest.approx(-12, abs=0.02)
            rig.play(tone, input_dbm=0, searched=True)
            by_the_rig_dbm = rack.input_dbm - off_db  # were the sensor the one at fault
            assert -5.3 < max(rack.input_dbm, by_the_rig_dbm) <= -5


def test_a_sweep_that_scatters_more_than_is_stated_says_so(monkeypatch):
    def small_signal_u():
        drawn_bench.on_the_table = drawn_bench.Bench(1)
        plan = {"sequence": "cw", "sweep": {"input_dbm": {"start": -30, "stop": -20, "step": 0.25}}}
        return run(plan, rig=tables).attrs["summary"]["groups"][0]["small_signal_gain_db_u"]

    tables = drawn_bench.rig_tables("power_meter")
    tables["power_meter"]["uncertainty"] = dict(tables["power_meter"]["uncertainty"])
    quiet = small_signal_u()
    monkeypatch.setitem(drawn_bench.STATED["power_meter"], "repeatability_db", 0.15)
    assert math.sqrt(small_signal_u() ** 2 - quiet**2) / 2 == pytest.approx(0.15, rel=0.3)


def test_every_level_of_a_datasheet_has_a_total_on_a_rig_that_states_all():
    steps = [
        {"sequence": "gain", "sweep": {"offset_hz": [-2e6, 2e6]}},
        {"sequence": "harmonics", "sweep": {"obo_db": 6}},
        {"sequence": "noise"},
        {"sequence": "spurious", "sweep": {"obo_db": 6}}
        | {"spurious": {"start_hz": 2.41e9, "stop_hz": 2.5e9}},
        {
            "sequence": "pulse",
            "sweep": {"ibo_db": 12},
            "pulse": {"width_s": 1e-5, "period_s": 1e-4},
        },
    ]
    with Rack("keysight", roles=["receiver", "analyzer", "supply"]) as rack:
        table = run({"sequence": "datasheet", "step": steps}, rig=stating_all(rack.rig()))
    keys = "gain_db pae_pct h2_dbc noise_dbm_hz worst_spur_dbc worst_spur_dbm pulse_output_dbm"
    for key in keys.split():
        measured = table[table[key].notna()]
        assert len(measured) and (measured[f"{key}_u"] > 0).all(), key
    # Two readings, each with linearity, repeatability and both instruments' flatness.
    flatness = table.attrs["summary"]["steps"]["gain"]["groups"][0]["flatness_db_u"]
    assert flatness == pytest.approx(2 * math.sqrt(2 * (3 * 0.05**2 / 3 + 0.02**2)), abs=2e-3)


@pytest.mark.parametrize(
    ("table", "stated", "message"),
    [
        ("source", {"vswr": 0.2}, "source: uncertainty.vswr: 0.2 is no VSWR"),
        ("source", {"vswr": 18}, "return loss"),
        ("source", {"linearity_db": -0.1}, "0 or more"),
        ("source", {"harmonics_dbc": 30}, "less than 0"),
        ("power_meter", {"calibration": 0.1}, "calibration_db"),
    ],
)
def test_a_wrong_statement_is_refused(rack, table, stated, message):
    tables = one_sensor(rack)
    tables[table]["uncertainty"] = stated
    with pytest.raises(InputError, match=message):
        load_rig(tables)


@pytest.mark.parametrize("set_up", drawn_bench.SET_UPS)
@pytest.mark.long
def test_the_interval_holds_the_truth_about_95_times_in_100(set_up):
    """Over 40 benches an RMS scatters by 11 %. `tests/speed/coverage_trials.py` draws more."""
    found = drawn_bench.coverage_pct(set_up, 40)
    assert 92 <= np.mean([held_pct for held_pct, _ in found.values()]) <= 99.5
    assert all(0.67 < spread < 1.33 for _, spread in found.values()), found
