"""The drive rises from far below, and stops where a bound is left."""

import numpy as np
import pytest
from racks import rf_rack, scpi, tables, tones

from ampbench.dsp.channel import Rapp
from ampbench.dsp.errors import InputError
from ampbench.dsp.waveform import Waveform
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.path.chain import Chain
from ampbench.instruments.path.route import Route

TONE = tones(33)


def levels_sent(rack):
    words = [command.replace(";", " ").split() for role, command in rack.log if role == "source"]
    return [float(w[1]) - 1 for w in words if w[0] in (":POW", "SOUR1:POW")]


def test_a_ramp_starts_below_a_low_max_output():
    with rf_rack("rs") as rack:
        rig = load_rig(tables(rack, amplifier={"max_output_dbm": 0}))
        with pytest.raises(InstrumentError, match="max_output_dbm"), rig:
            rig.play(TONE, input_dbm=-5)
        assert -30 < rack.highest_dbm < -29.5  # the gain is 30 dB


def test_a_keysights_leftover_level_offset_is_cleared_without_a_preset():
    with rf_rack("keysight") as rack:
        rig = tables(rack)
        rig["source"]["reset"] = False
        scpi(rig["source"]["address"], ":POW:OFFS -5", "*OPC?")
        with load_rig(rig) as opened:
            opened.play(TONE, input_dbm=-20)
        assert rack.highest_dbm == pytest.approx(-20, abs=0.03)


def test_a_nominal_gain_that_is_far_too_low_gets_one_warning(caplog):
    with rf_rack("pluto") as rack:
        rig = tables(rack)
        rig["receiver"]["full_scale_dbm"] = -20
        del rig["power_meter"]
        with load_rig(rig) as opened:
            opened.play(TONE, input_dbm=-20)
            opened.play(TONE, input_dbm=-30)
    assert caplog.text.count("and the rig expects 30") == 1


def test_the_level_ramps_from_far_below_for_each_new_waveform():
    with rf_rack("keysight") as rack, load_rig(rack.rig()) as rig:
        rig.play(TONE, input_dbm=6)
        assert levels_sent(rack) == [-40, -34, -28, -22, -16, -10, -7, -4, -1, 2, 5, 6]
        rack.log.clear()
        rig.play(tones(33), input_dbm=-3)
        rig.play(tones(3, 8), input_dbm=-9)
        assert levels_sent(rack) == [-3, -22, -16, -10, -9] and rack.uploads == 2


def test_samples_changed_in_place_are_checked_again():
    waveform = tones(1)
    with rf_rack("rs") as rack, load_rig(rack.rig()) as rig:
        rig.play(waveform, input_dbm=0)
        waveform.samples[5] = 1000
        with pytest.raises(InputError, match="max_peak_input_dbm"):
            rig.play(waveform, input_dbm=0)
        assert not rack.rf_on and rack.highest_peak_dbm < 0.1


def test_a_carrier_outside_the_units_own_range_stops_the_plan_before_any_rf():
    with rf_rack("pluto") as rack:
        rig = load_rig(rack.rig())
        rig.check(TONE, input_dbm=-20, frequency_hz=5.8e9)  # as a modified unit could
        with pytest.raises(InputError, match=r"to 3\.8 GHz"), rig:
            pytest.fail("the rig opened")


def test_a_burst_is_probed_over_its_whole_period():
    burst = Waveform(np.r_[np.ones(3000), np.zeros(17000)] + 0j, 1e6)
    lengths = [Route(Chain(), sent, None).probe_length for sent in (burst, tones(5, count=1 << 16))]
    assert lengths == [20000, 2048]


@pytest.mark.parametrize(
    ("kind", "stated", "message", "most_dbm"),
    [
        ("rs", {"gain_db": 20, "saturated_dbm": 20}, "the gain is 30.0 dB", -22),
        ("rs", {"saturated_dbm": 22}, "above the saturated_dbm", -3),
        ("pluto", {"max_output_dbm": 15.5}, "above max_output_dbm", -14.2),
        ("pluto", {"back_off": "p1db", "p1db_dbm": 22}, "the gain fell by", 5),
        ("pluto", {"max_compression_db": 1}, "the gain fell by", -1),
    ],
)
def test_a_ramp_stops_where_a_bound_is_left(kind, stated, message, most_dbm):
    with rf_rack(kind) as rack, load_rig(tables(rack, amplifier=stated)) as rig:
        with pytest.raises(InstrumentError, match=message):
            rig.play(TONE, input_dbm=9)
        assert not rack.rf_on and rack.highest_dbm < most_dbm + 0.1


def test_a_gain_that_rises_stops_the_ramp():
    def unstable(x):
        return Rapp()(x * np.where(np.abs(x) > 0.2, 3, 1))

    unstable.compression_db = 0.0
    with rf_rack("pluto", amplifier=unstable) as rack, load_rig(tables(rack)) as rig:
        with pytest.raises(InstrumentError, match="the gain rose"):
            rig.play(TONE, input_dbm=0)
        assert rack.highest_dbm < -9.9


@pytest.mark.parametrize("kind", ["pluto", "rs"])
def test_a_dead_amplifier_is_not_driven_harder(kind):
    with Rack(kind, powered=False) as rack:
        rig = {k: v for k, v in tables(rack).items() if k not in ("supply", "rail")}
        with load_rig(rig) as rig, pytest.raises(InstrumentError, match="no signal"):
            rig.play(TONE, input_dbm=6)
        assert rack.highest_dbm < -6.9
