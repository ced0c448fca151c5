"""The receiver's figures against closed forms, through a transmitter that is not the product's."""

import numpy as np
import pytest
from links import Sent
from scipy.special import erfc
from transmitter import noise, true_mer_db
from trials import NAMES, constellation_of, esn0_for_ber, trial

ESTIMATED = {"symbol_rate_hz": None, "rolloff": None, "constellation": None}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.long
def test_a_random_trial_at_a_ber_of_one_in_a_thousand(name):
    constellation = constellation_of(name)
    result = trial(constellation, esn0_for_ber(constellation), seed=[*name.encode()])
    assert not isinstance(result, str), result
    # An equalised echo gains nothing on Es/N0, and 40,000 symbols scatter by 0.02 dB.
    assert -0.1 < result[0] < 1 and result[1] < 0.01


def gray_16qam_ber(esn0_db):
    q = [erfc(k * np.sqrt(10 ** (esn0_db / 10) / 10)) / 2 for k in (1, 3, 5)]
    return (3 * q[0] + 2 * q[1] - q[2]) / 4


def qpsk_ber(esn0_db):
    return erfc(np.sqrt(10 ** (esn0_db / 10) / 2)) / 2


@pytest.mark.parametrize(
    ("name", "esn0_db", "theory"), [("qpsk", 6, qpsk_ber), ("16qam", 13, gray_16qam_ber)]
)
def test_ber_and_mer_in_white_noise(name, esn0_db, theory):
    sent = Sent(name, 150_000, sps=2.3, esn0_db=esn0_db, offset=0.02, ppm=20, span=12)
    figures = sent.figures(reference=sent.labels)
    assert theory(esn0_db + 0.1) < figures["ber"] < theory(esn0_db - 0.1)
    assert figures["mer_db"] == pytest.approx(esn0_db, abs=0.15)
    assert (figures["slips"], figures["blind"]) == (0, True)
    assert figures["symbol_rate_hz"] == pytest.approx(1 + 20e-6, abs=1e-7)
    assert figures["offset_hz"] == pytest.approx(0.02 * (1 + 20e-6), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "sps", "rolloff", "span"),
    [("qpsk", 2, 1.0, 40), ("256qam", 2.7, 0.2, 200), ("32apsk-4/5", 4, 0.05, 500)],
)
def test_a_clean_signal_has_next_to_no_evm(name, sps, rolloff, span):
    offset = 0.03 * (rolloff < 1)
    sent = Sent(name, 4000, sps=sps, rolloff=rolloff, offset=offset, ppm=30, span=span)
    figures = sent.figures()
    assert figures["evm_rms_pct"] < 0.05 and figures["evm_rms_unequalized_pct"] < 0.05


def test_four_channels_gain_nearly_six_db():
    sent = Sent("16qam", 12_000, offset=0.04)
    channels = [
        np.roll(sent.samples, lag) * 1j**lag + noise(sent.rng, 48_000, 0.1) for lag in (0, 1, 6, 3)
    ]
    sent.figures(channels[0])
    one_db = true_mer_db(sent.received, sent.symbols)
    sent.figures(np.array(channels) * np.array([[1], [30], [0.1], [1]]))
    # At most 10 log10(4), and three deviations of two figures that each scatter by 0.04 dB.
    assert 5.5 < true_mer_db(sent.received, sent.symbols) - one_db < 6.02 + 0.17


@pytest.mark.parametrize(
    ("name", "sps", "rolloff"),
    [("bpsk", 9.7, 0.5), ("8psk", 2, 0.25), ("64qam", 3.1, 0.15), ("32apsk-3/4", 31, 0.35)],
)
def test_whatever_is_left_out_is_estimated(name, sps, rolloff):
    offset = 0.3 * (sps - 2)
    sent = Sent(name, 5000, sps=sps, rolloff=rolloff, esn0_db=27, offset=offset, echo=0.1j)
    figures = sent.figures(**ESTIMATED)
    assert figures["constellation"] == name
    assert figures["rolloff"] == pytest.approx(rolloff, abs=0.02)
    assert figures["symbol_rate_hz"] == pytest.approx(1, abs=1e-5)
    assert figures["offset_hz"] == pytest.approx(offset, abs=1e-4)


def test_the_figure_without_the_equaliser_shows_an_echo():
    sent = Sent("qpsk", 4000, esn0_db=35, echo=0.1j, echo_delay=2)
    figures = sent.figures()
    assert figures["mer_db"] == pytest.approx(35, abs=0.4)
    assert figures["mer_unequalized_db"] == pytest.approx(-10 * np.log10(0.01 + 10**-3.5), abs=0.2)
    off = sent.figures(equalizer="none")
    assert off["mer_db"] == pytest.approx(figures["mer_unequalized_db"], abs=0.1)


@pytest.mark.parametrize(("equalizer", "least_db"), [("cma+dd", 29), ("cma", 22)])
def test_the_other_equalisers(equalizer, least_db):
    sent = Sent("16qam", 8000, esn0_db=30, echo=0.3j, echo_delay=1, offset=0.01)
    assert least_db < sent.figures(equalizer=equalizer)["mer_db"] < 30


def test_iq_errors_have_their_stated_signs():
    sent = Sent("16qam", 6000, esn0_db=40, offset=0.05)
    gain, skew, leak = 10 ** (0.5 / 20), np.radians(2), 0.03 - 0.02j
    bent = gain * sent.symbols.real + 1j * np.exp(1j * skew) * sent.symbols.imag
    figures = sent.figures(sent.transmit(bent + leak), reference=sent.symbols)
    assert figures["gain_imbalance_db"] == pytest.approx(0.5, abs=0.02)
    assert figures["quadrature_error_deg"] == pytest.approx(2, abs=0.1)
    offset_db = 10 * np.log10(abs(leak) ** 2 / np.mean(np.abs(bent) ** 2))
    assert figures["iq_offset_db"] == pytest.approx(offset_db, abs=0.2)


@pytest.mark.parametrize("offset", [0, 0.07])
def test_a_strong_carrier_leak_is_measured_and_left_out_of_evm(offset):
    sent = Sent("64qam", 6000, esn0_db=30, offset=offset)
    figures = sent.figures(sent.transmit(sent.symbols + 0.2j))
    assert figures["iq_offset_db"] == pytest.approx(20 * np.log10(0.2), abs=0.3)
    assert figures["mer_db"] == pytest.approx(30, abs=0.3)


@pytest.mark.parametrize("scale", [1e-12, 3e4j, -1e20])
def test_evm_does_not_depend_on_gain_phase_or_delay(scale):
    sent = Sent("16qam", 1500, esn0_db=25)
    moved = sent.figures(sent.samples[3:] * scale)
    assert moved["mer_db"] == pytest.approx(sent.figures()["mer_db"], abs=0.02)
