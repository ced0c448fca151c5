"""What the sensor and the receiver may say without a false alarm, and what they may not."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from racks import rf_rack, tables, tones
from rig_slips import calibrated

from ampbench.dsp.channel import Rapp, Saleh, SoftLimiter, dvb_tube
from ampbench.dsp.waveform import Waveform
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.safety.guard import AmplifierError
from ampbench.instruments.safety.witnesses import (
    Agreement,
    DisagreementError,
    Witness,
    compare_witnesses,
)

TONE = tones(33)
RECEIVER = Witness("receiver", 0.0, floor_dbm=-50)


class Drifting:
    """A tube whose gain is `extra_db` from its datasheet's, as heat or its supply may move it."""

    def __init__(self, extra_db=0.0):
        self.extra_db, self._tube = extra_db, dvb_tube("dvb-ka")
        self.compression_db = self._tube.compression_db

    def __call__(self, x):
        return self._tube(x * 10 ** (self.extra_db / 20))


def with_sensor(rig, reads):
    """Put a function between the sensor's milliwatts and what its driver returns."""
    sensor = rig.instruments["power_meter"]
    true = sensor.measure_dbm

    def measure_dbm(**keys):
        read_mw = reads(10 ** (true(**keys) / 10))
        return 10 * math.log10(read_mw) if read_mw > 0 else -math.inf

    sensor.measure_dbm = measure_dbm
    return rig


@pytest.mark.parametrize(
    ("sensor", "agree"),
    [
        ({"read_dbm": 0.95}, True),
        ({"read_dbm": 1.05}, False),
        ({"read_dbm": -1.05}, False),
        ({"read_dbm": 1.5, "over_db": 0.6}, True),  # harmonics
        ({"read_dbm": -1.5, "over_db": 0.6}, False),  # which only ever add
        ({"read_dbm": 5.9, "calibrated": False}, True),
        ({"read_dbm": 6.1, "calibrated": False}, False),
        ({"read_dbm": 14, "floor_dbm": 5}, True),  # never clear of its floor
        ({"read_dbm": -9, "floor_dbm": -10}, True),  # and not yet due to be
        ({"read_dbm": -12, "floor_dbm": -12}, False),  # it should have read this
    ],
)
def test_two_witnesses_agree_within_their_bound(sensor, agree):
    pair = [RECEIVER, Witness("power sensor", **sensor)]
    for witnesses in pair, pair[::-1]:
        assert (compare_witnesses(witnesses, Agreement()) is None) == agree


def test_the_widest_of_several_disagreements_is_told():
    three = [RECEIVER, replace(RECEIVER, name="a", read_dbm=2), Witness("b", -3)]
    found = compare_witnesses(three, Agreement())
    assert (found.higher.name, found.lower.name) == ("a", "b")
    assert found.apart_db == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("floor_dbm", [-45, -28, 0])
def test_a_noisy_sensor_raises_no_alarm_on_a_true_rig(floor_dbm):
    """A thermal sensor: its noise is far above the range that the driver states."""
    with rf_rack("rs") as rack:
        for seed in range(2):
            noise = iter(np.random.default_rng(seed).normal(0, 10 ** (floor_dbm / 10), 999))
            with with_sensor(load_rig(tables(rack)), lambda mw, n=noise: mw + next(n)) as rig:
                rig.play(TONE, input_dbm=10)
                read_dbm = rig.capture(1024, sample_rate_hz=1e6).sensor_dbm
                assert (read_dbm is None) == (floor_dbm == 0)


def test_a_sensor_with_a_negative_zero_raises_no_alarm_and_is_still_a_witness():
    with rf_rack("rs") as rack:
        with with_sensor(load_rig(tables(rack)), lambda mw: mw - 1e-4) as rig:
            rig.play(TONE, input_dbm=-10)
        wrong = with_sensor(load_rig(tables(rack, after={"loss_db": 42})), lambda mw: mw - 1e-4)
        with wrong, pytest.raises(DisagreementError):
            wrong.play(TONE, input_dbm=-10)


def test_a_sensor_that_reads_nothing_stops_the_run_once_it_should_have():
    with rf_rack("rs") as rack, with_sensor(load_rig(tables(rack)), lambda mw: 1e-5) as rig:
        rig.play(TONE, input_dbm=-30)  # -40 dBm at the sensor, which is just 10 dB over its floor
        with pytest.raises(DisagreementError, match="power sensor nothing clear"):
            rig.play(TONE, input_dbm=-10)
        assert rack.highest_dbm < -23.9


def test_harmonics_in_saturation_raise_no_alarm():
    def square(mw):  # the fundamental of a square wave is 8 / pi^2 of its power; -10 dBm saturates
        return mw * (1 + (np.pi**2 / 8 - 1) * mw / 0.1)

    with rf_rack("rs") as rack:
        rig = tables(rack, amplifier={"witness_tolerance_db": 0.3})
        with with_sensor(load_rig(rig), square) as rig:
            rig.play(TONE, input_dbm=7)
            assert rig.capture(1024, sample_rate_hz=1e6).sensor_dbm == pytest.approx(30.9, abs=0.1)


def test_the_guard_believes_the_sensor_where_a_nominal_receiver_reads_low():
    with rf_rack("pluto", level_error_db=4) as rack:
        rig = tables(rack, amplifier={"max_input_dbm": -5})
        rig["receiver"]["full_scale_dbm"] = -4
        with load_rig(rig) as opened:
            opened.play(TONE, input_dbm=-5, searched=True)
        assert rack.highest_dbm == pytest.approx(-5, abs=0.2)
        rig["amplifier"] |= {"max_input_dbm": 5, "max_output_dbm": 26}
        with load_rig(rig) as opened, pytest.raises(AmplifierError, match="max_output_dbm"):
            opened.play(TONE, input_dbm=-3)
        assert rack.highest_dbm < -2.5  # which gives 26.5 dBm


def test_the_sensor_is_read_low_on_the_ramp_and_then_only_where_it_ends():
    with rf_rack("rs") as rack:
        seen = []
        with with_sensor(
            load_rig(tables(rack)), lambda mw: seen.append(rack.input_dbm) or mw
        ) as rig:
            rig.play(TONE, input_dbm=2)
            rig.play(tones(3, 8), input_dbm=-3)
    levels_dbm = [round(level) for level in seen if level > -99]
    assert levels_dbm in ([-40, 2, -3], [-40, -34, 2, -3])  # -40 is just 20 dB over its floor


@pytest.mark.parametrize("extra_db", [-2, 2])
def test_a_gain_off_its_datasheet_is_no_alarm_away_from_the_rating(extra_db, caplog):
    with rf_rack("keysight", amplifier=Drifting(extra_db)) as rack, load_rig(rack.rig()) as rig:
        assert rig.play(TONE, input_dbm=7.5) == pytest.approx(7.5) and not caplog.text


@pytest.mark.parametrize("amplifier", [Saleh(), Rapp(), SoftLimiter(), dvb_tube("dvb-ku")])
def test_no_ordinary_amplifier_raises_an_alarm_up_to_its_rating(amplifier):
    noise = np.fft.ifft(np.pad(np.random.default_rng(1).normal(size=600).view(complex), (0, 3796)))
    burst = np.r_[np.hanning(400), np.zeros(3696)] + 0j
    with rf_rack("rs", amplifier=amplifier) as rack:
        stated = {"max_input_dbm": 0, "max_peak_input_dbm": 30, "max_compression_db": 30}
        with load_rig(tables(rack, amplifier=stated)) as rig:
            for sent in TONE, Waveform(noise, 1e6):
                assert rig.play(sent, input_dbm=0) == pytest.approx(0)
            # Between its half-power points cos^4 has a mean of 0.815, 13.48 dB over the loop's.
            assert rig.play(Waveform(burst, 1e6), input_dbm=-13.5) == pytest.approx(-13.5)


@pytest.mark.parametrize("later", [TONE, tones(3, 8)])
def test_a_later_rise_in_gain_is_the_amplifiers_own(later):
    tube = Drifting()
    with rf_rack("rs", amplifier=tube) as rack:
        with load_rig(tables(rack, amplifier={"max_input_dbm": -8}, before={"loss_db": 3})) as rig:
            rig.play(TONE, input_dbm=-25)
            tube.extra_db = 2.5
            # The 2 dB of the slip still count.
            assert rig.play(later, input_dbm=-8, searched=True) == pytest.approx(-10, abs=0.1)
        assert rack.highest_dbm < -7.9


def test_low_gain_at_the_bands_edge_does_not_hide_an_excess_seen_within_it():
    tube = Drifting()
    with rf_rack("rs", amplifier=tube) as rack:
        with load_rig(tables(rack, amplifier={"max_input_dbm": -8}, before={"loss_db": 5})) as rig:
            rig.play(TONE, input_dbm=-25)
            rig.off()
            tube.extra_db = -4
            with pytest.raises(AmplifierError, match=r"34\.0 dB at 2\.4 GHz"):
                rig.play(TONE, input_dbm=-8, frequency_hz=2.5e9)
        assert rack.highest_dbm < -8


def test_gain_that_comes_with_the_level_is_not_taken_for_drift():
    """Class AB: the gain reaches the datasheet's only at mid level, which hides a slip below."""

    def sagging(x):
        return Rapp()(x) * (1 - 0.3 * np.exp(-(np.abs(x) ** 2) / 1e-3))

    sagging.compression_db = 0.0
    with rf_rack("rs", amplifier=sagging) as rack:
        with load_rig(tables(rack, amplifier={"max_input_dbm": -8}, before={"loss_db": 4})) as rig:
            rig.play(TONE, input_dbm=-40)
            rig.play(TONE, input_dbm=-8, searched=True)
        assert rack.highest_dbm == pytest.approx(-8, abs=0.3)


def test_a_stop_on_the_amplifier_is_told_from_an_instruments_fault():
    with Rack("rs") as rack:
        rail = {"channel": 1, "max_current_a": 0.02}
        rig = load_rig(tables(rack, rail=rail))
        with pytest.raises(AmplifierError, match="max_current_a"), rig:
            rig.play(TONE, input_dbm=5)
        rig = load_rig(tables(rack))
        with pytest.raises(InstrumentError) as caught, rig:
            rack.inject("disconnect", role="receiver", times=math.inf)
            rig.play(TONE, input_dbm=5)
    assert not isinstance(caught.value, AmplifierError)
    assert not issubclass(DisagreementError, AmplifierError)


def test_a_calibration_of_the_first_format_opens_and_vouches_for_nothing(tmp_path):
    with rf_rack("rs", level_error_db=-2) as rack:
        _, _, rig = calibrated(rack, tables(rack), tmp_path)
    assert load_rig(rig).ceiling_dbm(TONE) == 10
    path = tmp_path / "through.calibration.json"
    kept = json.loads(path.read_text()) | {"version": 1}
    (point,) = kept["points"]
    assert point.pop("witnesses") == ["receiver", "power sensor"] and not point.pop("disagreement")
    path.write_text(json.dumps(kept))
    old = load_rig(rig)
    assert old.calibrated() and old.ceiling_dbm(TONE) == pytest.approx(8, abs=0.1)
    point["output_error_db"] = -10  # as it was made, with 30 dB stated for the sensor's 40
    path.write_text(json.dumps(kept))
    old = load_rig(rig)
    assert not old.calibrated() and "10.0 dB apart" in old.about.warnings[0]
