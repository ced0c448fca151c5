"""Regrowth and linear power on the curve 2r / (1 + r²), whose figures were calculated apart."""

import numpy as np
import pytest

from ampbench.bench import run
from ampbench.dsp.channel import Saleh
from ampbench.dsp.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QPSK = {"constellation": "qpsk", "rolloff": 0.35, "symbols": 32768}


@pytest.fixture
def curve(tmp_path):
    r = 10 ** (np.arange(-60, 20.1, 0.25) / 20)
    levels = np.c_[20 * np.log10(r), 30 + 20 * np.log10(2 * r / (1 + r**2))]
    np.savetxt(
        tmp_path / "curve.csv", levels, delimiter=",", header="pin_dbm,pout_dbm", comments=""
    )
    return {"simulator": {"amplifier": tmp_path / "curve.csv"}}


def search(rig, **aims):
    return run({"sequence": "max-output", "signal": QPSK, "search": aims}, rig=rig).iloc[0]


def test_regrowth_at_6_db_of_back_off(curve):
    row = run({"signal": QPSK, "sweep": {"ibo_db": 6}}, rig=curve).iloc[0]
    assert row.regrowth_dbc == pytest.approx(-28.5, abs=0.2)
    assert row.regrowth_dbc_low < -28.5 < row.regrowth_dbc_high


@pytest.mark.parametrize(
    ("key", "ibo_db", "obo_db"), [("im3_dbc", 8.99, 4.45), ("im3_sum_dbc", 7.26, 3.35)]
)
def test_linear_power_by_two_tones(curve, key, ibo_db, obo_db):
    row = search(curve, **{key: -25})
    assert (row.ibo_db, row.obo_db) == pytest.approx((ibo_db, obo_db), abs=0.04)
    assert row.limited_by == key


@pytest.mark.long
def test_the_lowest_output_is_the_linear_power_and_is_named(curve):
    row = search(curve, regrowth_dbc=-30, im3_sum_dbc=-25)
    assert row.limited_by == "im3_sum_dbc" and row.obo_db == pytest.approx(3.35, abs=0.03)
    assert 30 - row.carrier_output_dbm == pytest.approx(2.73, abs=0.1)
    assert row.regrowth_dbc < -31 and row.verdict == "pass"  # as it is at that output
    row = search(curve, im3_sum_dbc=-25, npr_db=19)
    assert row.limited_by == "npr_db" and row.npr_db == pytest.approx(19, abs=0.05)


def test_tones_are_not_set_against_a_predistorted_carrier():
    plan = {"sequence": "max-output", "search": {"im3_dbc": -25}}
    with pytest.raises(InputError, match="no predistorter"):
        run(plan | {"predistortion": {"method": "static"}})


def test_am_pm_at_a_stated_output_is_salehs():
    plan = {"sequence": "cw", "cw": {"am_pm_output_dbm": "0.5 W"}}
    found = run(plan, rig="saleh").attrs["summary"]["groups"][0]
    level = 0.5**0.5
    r = (1 - np.sqrt(1 - level**2)) / level * 10 ** (np.array([-0.01, 0.01]) / 20)
    slope = abs(np.diff(np.angle(Saleh()(r + 0j), deg=True))[0]) / 0.02
    assert found["am_pm_deg_per_db"] == pytest.approx(slope, rel=0.03)


@pytest.mark.parametrize("bound", ["1.1 W", "1100 mW", "0.414 dBW"])
def test_a_limit_on_power_may_be_in_watts(bound):
    table = run({"sequence": "cw", "limits": {"psat_dbm": {"min": bound}}}, rig="saleh")
    assert table.attrs["limits"][0]["min"] == pytest.approx(30.414, abs=1e-3)
    assert table.attrs["verdict"] == "fail"
