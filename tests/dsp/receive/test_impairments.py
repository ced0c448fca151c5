"""What spoils a capture is named with its figure, and a clean one gets no warning."""

import re

import numpy as np
import pytest
from links import Sent
from transmitter import keyed

from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.receive import receive
from ampbench.dsp.transmit import shape


def warning(got, word):
    (text,) = [text for text in got.warnings if word in text]
    return text


def delayed(real, samples):
    turn = np.exp(-2j * np.pi * samples * np.fft.rfftfreq(real.size))
    return np.fft.irfft(np.fft.rfft(real) * turn, real.size)


@pytest.mark.parametrize(
    ("name", "esn0_db"), [("bpsk", 12), ("qpsk", None), ("16qam", 20), ("256qam", 45)]
)
def test_a_clean_capture_gets_no_warning(name, esn0_db):
    got = Sent(name, 6000, esn0_db=esn0_db, offset=0.03, ppm=20).receive()
    assert got.locked and not got.warnings
    assert got.figures["mer_untracked_db"] == pytest.approx(got.figures["mer_db"], abs=0.1)


@pytest.mark.parametrize(("offset", "late"), [(0, 1), (0.01, -0.5), (0.3, 0.4)])
def test_a_recorders_skew_is_measured(offset, late):
    sent = Sent("qpsk", 3000, sps=6, esn0_db=35, offset=offset)
    got = sent.receive(sent.samples.real + 1j * delayed(sent.samples.imag, late))
    assert got.figures["iq_skew_s"] == pytest.approx(abs(late) / 6, rel=0.1)
    assert f"{'Q' if late > 0 else 'I'} is late" in warning(got, "skew")


@pytest.mark.parametrize("name", ["qpsk", "oqpsk"])
def test_a_modulators_skew_is_measured_on_any_carrier(name):
    class Level:  # no turn of the carrier, so that the modulator's axes are the capture's
        integers, uniform = np.random.default_rng(0).integers, lambda *_: 0

    x = keyed(Level, "oqpsk", 3000, sps=8)[0]
    x = x.real + 1j * delayed(x.imag, 0.4 - (4 if name == "qpsk" else 0))
    got = receive(x * np.exp(1j * np.arange(x.size)), 8)
    assert got.figures["constellation"] == name and warning(got, "skew")
    assert got.figures["iq_skew_s"] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    ("lost", "esn0_db", "offset"), [(1001, 50, 0), (512, 55, 0.02), (1003, 30, 0.05), (2, 18, 0)]
)
def test_lost_samples_are_named(lost, esn0_db, offset):
    sent = Sent("qpsk", 8000, sps=8, esn0_db=esn0_db, offset=offset, span=12)
    starts = np.array([15_000, 33_000, 47_000])
    got = sent.receive(np.delete(sent.samples, starts[:, None] + np.arange(lost)))
    named = re.search(r"3 gaps, near samples ([\d, ]+)", warning(got, "lost or dropped"))[1]
    assert np.array(named.split(","), int) == pytest.approx(starts - lost * np.arange(3), abs=600)


@pytest.mark.parametrize(
    ("name", "sps", "ibo_db", "sharpness"),
    [("qpsk", 4, 3, 10), ("qpsk", 8, 1, 10), ("16qam", 4, 6, 10), ("16qam", 8, 6, 2)],
)
def test_an_amplifiers_distortion_is_not_taken_for_lost_samples(name, sps, ibo_db, sharpness):
    x = Sent(name, 8000, sps=sps, rolloff=0.15, esn0_db=60, span=24).samples
    x = x / np.sqrt(np.mean(np.abs(x) ** 2)) * 10 ** (-ibo_db / 20)
    y = x / (1 + np.abs(x) ** (2 * sharpness)) ** (0.5 / sharpness)  # Rapp's model
    got = receive(y, sps)
    assert got.locked and not [text for text in got.warnings if "lost or dropped" in text]
    assert warning(receive(np.delete(y, 9000 + np.arange(101)), sps), "lost or dropped")


@pytest.mark.parametrize("count", [6000, 70_000])
def test_what_tracking_removed_is_given(count):
    sent = Sent("16qam", count, sps=2, esn0_db=35, offset=0.02, span=12)
    wave = np.sin(2 * np.pi * np.arange(2 * count) / 2000)
    gain = (1 + 0.15 * wave) * np.exp(0.1j * np.roll(wave, 500))
    got = sent.receive(sent.samples * gain)
    figures, left = got.figures, np.mean(np.abs(gain / gain.mean() - 1) ** 2)
    assert figures["tracked_level_pct"] == pytest.approx(15 / 2**0.5, rel=0.05)
    assert figures["tracked_phase_deg"] == pytest.approx(np.degrees(0.1) / 2**0.5, rel=0.05)
    assert figures["mer_untracked_db"] == pytest.approx(-10 * np.log10(left + 10**-3.5), abs=0.4)
    assert f"{figures['mer_untracked_db']:.1f} dB" in warning(got, "ripple")


def test_the_equalisers_own_drift_is_not_taken_for_fading():
    rng = np.random.default_rng(0)
    loop = shape(rng.choice(named_constellation("16qam").points, 100_000), sps=2, rolloff=0.35)
    noise = rng.standard_normal(2 * 20 * loop.size, np.float32).view(np.complex64)
    got = receive(np.tile(loop, 20) + 0.12 * noise, 2, symbol_rate_hz=1, rolloff=0.35)
    assert got.figures["tracked_level_pct"] < 0.05 and got.figures["tracked_phase_deg"] < 0.1


def test_decisions_that_flatter_are_named():
    sent = Sent("256qam", 6000, esn0_db=40)
    p = 0.1 * np.abs(sent.samples) ** 2
    squashed = sent.samples / (1 + p) * np.exp(0.25j * np.pi * p / (1 + p))
    got, true = sent.receive(squashed), sent.figures(squashed, reference=sent.labels)
    assert got.figures["mer_db"] > true["mer_db"] + 1 and warning(got, "flatters")
