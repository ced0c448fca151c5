"""Real frames in plans, and total degradation that finds its own back-off."""

import numpy as np
import pytest

from ampbench.bench import run
from ampbench.dsp.constellations import Constellation, named_constellation
from ampbench.dsp.dvbs2.frame_errors import _fitted
from ampbench.dsp.dvbs2.plframe import FrameLayout
from ampbench.dsp.dvbs2.transmitter import FrameLoop, as_packets, random_payload
from ampbench.dsp.errors import InputError
from ampbench.dsp.fec import named_modcod, transmit_frames
from ampbench.dsp.predistort import StaticPredistorter
from ampbench.dsp.predistort.extended import extended_to
from ampbench.sequences.modulated.total_degradation import best_drive

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORT = {"modcod": "16apsk-3/4-short", "pilots": True, "symbols": 8000}


def test_frames_made_one_by_one_are_those_of_the_whole_transmitter():
    modcod, stream = named_modcod("8psk-2/3-short"), random_payload(11, np.random.default_rng(0))
    packets = as_packets(stream)
    loop = FrameLoop(FrameLayout(modcod, True), 0.1, 4, lambda a, n: packets[a : a + n], 11)
    whole = transmit_frames(stream, modcod, frames=4, pilots=True, rolloff=0.1)
    assert np.array_equal(loop.symbols(-7, loop.length), np.roll(whole, 7))


@pytest.mark.parametrize("name", ["qpsk-1/2", "8apsk-5/9-l", "128apsk-3/4", "256apsk-2/3-l"])
def test_a_predistorter_of_the_points_reaches_headers_and_pilots(name):
    loop = FrameLoop.random(FrameLayout(modcod := named_modcod(name), True), 0.2, 1, [1])
    points, alphabet = modcod.link.constellation, loop.layout.alphabet

    def bent(z):
        return z * (1 + (0.1 + 0.2j) * np.abs(z))

    wanted = loop.symbols(0, loop.length)
    move = extended_to(StaticPredistorter(points, bent(points.points)), alphabet)
    assert np.abs(move(alphabet.nearest(wanted)) - bent(wanted)).max() < 2e-3


@pytest.mark.long
def test_the_frame_receiver_counts_what_each_predistorter_saves():
    sweep = {"ibo_db": 3, "esn0_db": 10.9, "predistortion": ["none", "static", "block"]}
    table = run({"signal": SHORT, "fec": {"frames": 8}, "sweep": sweep}, rig="transponder")
    assert table.frame_errors.tolist() == [8, 0, 0] and table.mer_db[2] > table.mer_db[1]
    assert table.bit_rate_bps[0] == pytest.approx(27.5e6 * 11632 / 4212)


def test_on_a_linear_rig_frames_need_what_the_standard_says():
    plan = {"sequence": "total-degradation", "signal": SHORT, "sweep": {"ibo_db": 10}}
    row = run(plan | {"fec": {"criterion": "frames", "fer": 0.05}}, rig="linear").iloc[0]
    # It gives 10.21 dB for error-free normal frames, and 0.2 to 0.3 dB more for short ones.
    assert 9.9 < row.required_esn0_db < 10.45 and abs(row.distortion_loss_db) < 0.15
    assert row.required_psat_n0_dbhz == pytest.approx(row.required_psnr_db + 74.393, abs=1e-3)


def test_the_probit_interval_holds_the_true_threshold():
    rng, levels, held = np.random.default_rng(0), np.arange(5) * 0.025, 0
    rates = 0.5, 0.2023, 0.0478, 0.00621, 0.00043  # Q(level / 0.03), which is 0.01 at 0.0698
    for _ in range(20):
        errors = rng.binomial(100, rates)
        found = _fitted([(db, 100, n) for db, n in zip(levels, errors, strict=True)], 0.01)
        held += found.low_db - 0.003 < 0.0698 < found.high_db + 0.003
        assert found.high_db - found.low_db < 0.05
    assert held >= 17


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"signal": SHORT | {"constellation": "qpsk"}}, "signal.constellation"),
        ({"signal": SHORT, "fec": {"rate": "1/2"}}, "its own code"),
        ({"signal": {"modcod": "16apsk-1/7"}}, "no MODCOD"),
        ({"signal": {"pilots": True}}, "goes with a modcod"),
        ({"sequence": "ber", "signal": SHORT, "sweep": {"ibo_db": 9, "esn0_db": 9}}, "no uncoded"),
        ({"sequence": "total-degradation", "fec": {"criterion": "frames"}}, "needs real frames"),
    ],
)
def test_what_does_not_go_with_frames_is_refused(plan, message):
    with pytest.raises(InputError, match=message):
        run({"sweep": {"ibo_db": 9}} | plan)


def test_with_no_drive_total_degradation_finds_the_best_back_off():
    table = run({"sequence": "total-degradation", "signal": {"symbols": 8192}}, rig="transponder")
    # A separate model of this transponder has its minimum of 4.66 dB at an IBO of 7.5 dB.
    assert table.ibo_db[0] == pytest.approx(7.5, abs=0.6)
    assert table.total_degradation_db[0] == pytest.approx(4.66, abs=0.15)
    assert table.attrs["summary"]["groups"][0]["bracketed"]


def test_the_search_for_a_drive_stays_under_its_top():
    assert best_drive(lambda dbm: -dbm, 3.004) == (3.0, False)
    assert best_drive(lambda dbm: np.inf if dbm > -12 else abs(dbm + 14.4), 3) == (-14.5, True)


def test_a_poor_natural_bit_order_is_pointed_out_and_kept():
    own = Constellation(named_constellation("16qam").points[np.arange(16) ^ np.arange(16) >> 1])
    plan = {"signal": {"constellation": own, "symbols": 4096}, "sweep": {"ibo_db": 20}}
    table = run(plan | {"fec": {"rate": "3/5", "frame": "short"}}, rig="linear")
    assert table.bit_order[0] == "0 1 2 3"
    assert any("natural bit order" in text for text in table.attrs["warnings"])
    plan["signal"]["constellation"] = "16apsk-3/4"
    table = run(plan | {"fec": {"rate": "3/4", "frame": "short"}}, rig="linear")
    assert not any("natural bit order" in text for text in table.attrs["warnings"])


def test_what_a_rate_means_for_shaped_points_is_said():
    shaped = Constellation([1, 1j, -1, -1j], probabilities=[0.5, 0.25, 0.125, 0.125])
    plan = {"sequence": "total-degradation", "signal": {"constellation": shaped, "symbols": 1024}}
    table = run(plan | {"fec": {"rate": "1/2"}, "sweep": {"ibo_db": 9}})
    assert table.bits_per_symbol[0] == 0.875
    assert any("0.875 of 1.750 bits" in text for text in table.attrs["warnings"])
