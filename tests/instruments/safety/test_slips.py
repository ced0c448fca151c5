"""A rig file is a claim: no slip in it takes the amplifier past a rating, if a reading shows it."""

import re

import numpy as np
import pytest
from racks import RACKS, rf_rack, tables, tones
from rig_slips import CW, USES, calibrated, every_slip, trial, true_rig

from ampbench.bench import run
from ampbench.dsp.errors import InputError
from ampbench.instruments import load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.safety.guard import AmplifierError, DriveLimitError
from ampbench.instruments.safety.witnesses import DisagreementError

RATED = {"max_input_dbm": -5}
TONE = tones(33)


def losses(*each_db):
    return [{"loss_db": db} for db in each_db]


def without_sensor(rig):
    return {key: table for key, table in rig.items() if key != "power_meter"}


@pytest.mark.parametrize("kind", RACKS)
def test_no_kind_of_slip_overdrives_or_misleads_with_a_sensor(kind):
    rng, by_kind = np.random.default_rng(RACKS.index(kind)), {}
    for slip in every_slip(kind):
        if slip.allowed_for(kind):
            by_kind.setdefault(slip.kind, []).append(slip)
    assert len(by_kind) >= 8
    for slips in by_kind.values():
        for n in rng.permutation(len(slips))[: 2 if len(slips) > 9 else 1]:
            use, rating_dbm = rng.choice(USES), int(rng.choice([-5, 5]))
            found = trial(kind, slips[n], use, rating_dbm=rating_dbm)
            assert not found.broken, (slips[n], use, rating_dbm, found)


@pytest.mark.parametrize("kind", RACKS)
@pytest.mark.parametrize(("use", "sensor"), [("sweep", True), ("stated", False), ("peaks", True)])
def test_a_true_rig_runs_up_to_its_rating_without_a_word(kind, use, sensor, caplog):
    found = trial(kind, true_rig(kind), use, rating_dbm=5, sensor=sensor)
    assert found.stopped is None and not found.said and not caplog.text
    assert -0.2 < found.past_db < 0.03


@pytest.mark.parametrize(
    ("kind", "changes", "error", "message", "most_dbm"),
    [
        (
            "rs",
            {"before": losses(1, 10), "after": losses(30)},
            DisagreementError,
            r"(9.9|10..) dB apart.*after\[1\].*coupler.*before\[2\] \(-10 dB\) stands after",
            -29.9,
        ),
        (
            "rs",
            {"before": losses(40), "after": losses(1)},
            DisagreementError,
            "3[89].. dB apart",
            -9.9,
        ),
        ("pluto", {"before": losses(15)}, AmplifierError, "gain is (59.|60.)", -9.9),
        ("keysight", {"after": losses(42)}, DisagreementError, "(1.9|2..) dB apart", -39.9),
    ],
)
def test_a_wrong_rig_is_stopped_at_the_foot_of_the_ramp(kind, changes, error, message, most_dbm):
    with rf_rack(kind) as rack:
        rig = load_rig(tables(rack, amplifier=RATED, **changes))
        with rig, pytest.raises(error, match=message):
            rig.play(TONE, input_dbm=-25)
        assert rack.highest_dbm < most_dbm


def test_excess_gain_lowers_the_ceiling_and_stops_a_stated_level():
    with rf_rack("rs") as rack:
        rig = load_rig(tables(rack, amplifier=RATED, before=losses(6)))
        with rig:
            assert rig.ceiling_dbm(TONE) == -5
            assert rig.play(TONE, input_dbm=-5, searched=True) == pytest.approx(-10, abs=0.1)
            assert rig.ceiling_dbm(TONE) == pytest.approx(-10, abs=0.1)
            assert "5.0 dB may be drive" in rig.guard.why_short(-5, TONE)
            assert not rig.guard.why_short(-11, TONE)
            with pytest.raises(AmplifierError, match="max_gain_db"):
                rig.play(TONE, input_dbm=-9)
        assert rack.highest_dbm == pytest.approx(-5, abs=0.1) and rig.ceiling_dbm(TONE) == -5


def test_excess_gain_is_held_against_the_ratings_of_the_stages_too():
    before = [{"loss_db": 7}, {"gain_db": 2, "max_input_dbm": -20}]  # truly 3 dB, then 2
    with rf_rack("rs") as rack, load_rig(tables(rack, before=before)) as rig:
        rig.play(TONE, input_dbm=0, searched=True)
        assert rack.highest_dbm - 2 == pytest.approx(-20, abs=0.1)


def test_a_calibration_with_no_witness_does_not_raise_the_drive_past_a_rating(tmp_path):
    with rf_rack("rs") as rack:
        rig = without_sensor(tables(rack, amplifier=RATED, after=losses(36)))
        status, said, rig = calibrated(rack, rig, tmp_path)
        assert status == 0 and "Nothing vouches" in said and "4.0 dB short" in said
        with pytest.raises(DriveLimitError, match=r"raises the drive by 4\.0 dB"):
            load_rig(rig).check(TONE, input_dbm=-5)
        with load_rig(rig) as opened:
            opened.play(TONE, input_dbm=-5, searched=True)
        assert rack.highest_dbm == pytest.approx(-5, abs=0.1)


def test_a_correction_and_the_excess_that_it_explains_are_not_counted_twice(tmp_path):
    with rf_rack("pluto", level_error_db=2) as rack:
        _, _, rig = calibrated(rack, tables(rack, amplifier=RATED), tmp_path)
        with load_rig(rig) as opened:
            assert not opened.chain.input_voucher(2.4e9)  # the sensor was the only witness
            opened.play(TONE, input_dbm=-5)
        assert rack.highest_dbm == pytest.approx(-5, abs=0.1)


def test_calibrate_refuses_witnesses_that_disagree_unless_that_is_accepted(tmp_path):
    with rf_rack("rs") as rack:
        wrong = tables(rack, amplifier=RATED)
        wrong["power_meter"]["loss_db"] = 35
        status, said, _ = calibrated(rack, wrong, tmp_path)
        assert (
            status == 3
            and re.search(r"(4.9|5.[01]) dB apart", said)
            and "--accept-disagreement" in said
        )
        assert not list(tmp_path.glob("*.json"))
        status, _, rig = calibrated(rack, wrong, tmp_path, "--accept-disagreement")
        assert status == 0
        assert " dB apart" in load_rig(rig).about.conditions["Accepted disagreement"]
        with pytest.warns(UserWarning, match="raises the drive"):
            run(CW, rig=rig)
        assert rack.highest_dbm < -4.9


def test_a_calibration_whose_witnesses_agree_vouches_for_the_input(tmp_path):
    with rf_rack("keysight", level_error_db=-3) as rack:  # the source is no witness
        status, said, rig = calibrated(rack, tables(rack, amplifier=RATED), tmp_path)
        assert status == 0 and "vouches" not in said
        rig["amplifier"]["gain_db"] = 27
        with load_rig(rig) as opened:
            assert "agreed" in opened.about.conditions["Input level vouched for by"]
            opened.play(TONE, input_dbm=-5)
            assert rack.input_dbm == pytest.approx(-5, abs=0.1)
            opened.play(TONE, input_dbm=-5, frequency_hz=2.6e9, searched=True)
            assert not opened.chain.input_voucher(2.6e9)


def test_a_stated_reading_that_the_receiver_contradicts_is_refused(tmp_path):
    with rf_rack("rs") as rack:
        rig = without_sensor(tables(rack))
        stated = "--input-dbm", "-10", "--true-dbm"
        status, said, _ = calibrated(rack, rig, tmp_path, *stated, "-13")
        assert status == 3 and "the stated reading is wrong" in said
        assert not calibrated(rack, rig, tmp_path, *stated, "-10.3")[1]


@pytest.mark.parametrize(
    "stated",
    [
        {"amplifier": RATED | {"gain_db": 27, "max_gain_db": 30}},
        {
            "amplifier": RATED | {"gain_db": 27},
            "measured_input": {"source_dbm": -20, "input_dbm": -21.1},
        },
    ],
)
def test_a_user_can_say_that_the_gain_is_the_amplifiers_own(stated):
    with rf_rack("rs") as rack, load_rig(tables(rack, **stated)) as rig:
        rig.play(TONE, input_dbm=-5)
        assert rack.input_dbm == pytest.approx(-5, abs=0.02)


def test_a_measured_input_is_a_witness_against_the_stages():
    measured = {"source_dbm": -20, "input_dbm": -21}
    with rf_rack("rs") as rack:
        with pytest.raises(InputError, match=r"measured_input\[1\].*-26.00.*before\[1\]"):
            load_rig(tables(rack, before=losses(6), measured_input=measured))
        rig = load_rig(tables(rack, amplifier=RATED, before=losses(1.8), measured_input=measured))
        assert rig.ceiling_dbm(TONE) == pytest.approx(-5.8)
        assert not rig.chain.input_voucher(2.5e9)


def test_a_source_that_cannot_start_low_enough_is_refused_unless_the_risk_is_accepted():
    with rf_rack("pluto") as rack:  # its least input is -70.5 dBm
        low = {"max_input_dbm": -45}
        with pytest.raises(DriveLimitError, match="accept_blind_start"):
            load_rig(tables(rack, amplifier=low)).check(TONE, input_dbm=-50)
        with load_rig(tables(rack, amplifier=low | {"accept_blind_start": True})) as rig:
            rig.play(TONE, input_dbm=-50)
        assert rack.highest_dbm == pytest.approx(-50, abs=0.1)


@pytest.mark.parametrize(("stated_db", "blind_dbm"), [(1, -35), (36, -41)])
def test_an_unheard_ramp_climbs_only_as_far_as_any_slip_allows(stated_db, blind_dbm):
    """The amplifier is off, and the rig expects little of it, so that no signal is overdue."""
    amplifier = RATED | {"gain_db": 0, "gain_tolerance_db": 60}
    with Rack("rs", powered=False) as rack:
        rig = tables(rack, amplifier=amplifier, before=losses(stated_db))
        del rig["supply"], rig["rail"]
        with load_rig(rig) as opened, pytest.raises(AmplifierError, match="accept_blind_start"):
            opened.play(TONE, input_dbm=-20)
        assert rack.highest_dbm == pytest.approx(blind_dbm + stated_db - 1, abs=0.02)


def test_a_wide_gain_tolerance_does_not_let_compression_hide_the_excess():
    with rf_rack("pluto") as rack:
        wide = {"gain_tolerance_db": 60, "max_compression_db": 60}
        with load_rig(tables(rack, amplifier=wide, before=losses(15))) as rig:
            rig.play(TONE, input_dbm=-12, searched=True)
        assert rack.highest_dbm == pytest.approx(10, abs=0.6)


@pytest.mark.parametrize("kind", ["pluto", "rs"])
def test_early_compression_shows_a_moved_pad_that_the_gain_hides(kind):
    with rf_rack(kind) as rack:
        rig = without_sensor(tables(rack, after=losses(30)))
        rig["before"] += losses(10)
        with load_rig(rig) as opened, pytest.raises(AmplifierError, match="already compressed"):
            opened.play(TONE, input_dbm=5)
        assert rack.highest_dbm < 3.1  # and not +15
