"""The vector FFT and the other quick forms of plain sums, each against its plain form."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp
from transmitter import noise

from ampbench.dsp.arrays import as_samples
from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.dvbs2.frame_equalizer import PLAIN, REACH, TrainingRows, against_sent
from ampbench.dsp.numerics.fourier import resynthesized, spectra
from ampbench.dsp.numerics.smoothing import block_sums, leave_one_out_sum
from ampbench.dsp.receive.detect.llr import decoder_llrs
from ampbench.dsp.receive.frontend import matched_filter
from ampbench.dsp.transmit import shape


def values(count, seed=0):
    return noise(np.random.default_rng(seed), count).astype(np.complex64)


def assert_near(found, expected, share=3e-6):
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() < share * np.abs(expected).max()


@pytest.mark.parametrize("length", [256, 512, 768, 1280, 4096, 6144, 10240, 1 << 17])
def test_spectra_are_numpys_with_zeros_past_the_end(length):
    samples, window, starts = values(length + 50), values(length - 7, 1), np.array([0, 33, 200])
    padded = np.pad(samples.astype(complex), (0, 200))
    expected = np.fft.fft([padded[at : at + window.size] * window for at in starts], length)
    assert_near(spectra(samples, starts, window, length), expected)


@pytest.mark.parametrize("length", [256, 768, 2560])
def test_a_band_comes_back_at_another_rate(length):
    lines, response, bins = values(1024).reshape(2, -1), values(224, 1), np.arange(-112, 112)
    waves = np.exp(2j * np.pi * np.outer(bins, np.arange(length)) / length)
    assert_near(resynthesized(lines, response, length), (lines[:, bins] * response) @ waves)


@pytest.mark.parametrize(("count", "block"), [(1, 8), (1000, 3), (1001, 18), (77, 100)])
def test_block_and_triangle_sums(count, block):
    x, width = values(count), block | 1
    assert_near(block_sums(x, block), np.add.reduceat(x, np.arange(0, count, block)))
    weights = np.maximum(width - np.abs(np.subtract.outer(np.arange(count), np.arange(count))), 0)
    expected = (weights - width * np.eye(count)) @ x
    assert np.allclose(leave_one_out_sum(x, width), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "32apsk-4/5", "256qam"])
def test_the_decoders_llrs_are_exact_as_far_as_it_looks(name):
    chosen, symbols, variance = named_constellation(name), 2 * values(333), 0.02
    logs = -(np.abs(symbols[:, None] - chosen.points) ** 2) / variance
    bits = chosen.bits_from_labels(np.arange(chosen.order)).reshape(chosen.order, -1).T
    exact = [logsumexp(logs[:, b == 0], axis=1) - logsumexp(logs[:, b == 1], axis=1) for b in bits]
    found = decoder_llrs(symbols, chosen, variance)
    assert np.isfinite(found).all()
    assert np.allclose(found.clip(-60, 60), np.clip(exact, -60, 60).T, atol=2e-3)


def test_taps_fitted_on_runs_are_those_of_plain_least_squares():
    rows = np.r_[0:90, 95:96, 300:700, 990:1000]
    samples, errors = values(2 * (1000 + REACH) - 1), values(rows.size, 1)
    carrier = np.exp(0.01j * rows).astype(np.complex64)
    inputs = np.column_stack([sliding_window_view(samples, PLAIN.size)[2 * rows], carrier])
    step = np.linalg.lstsq(inputs.astype(complex), errors)[0][:-1]  # the last is the leak
    assert_near(TrainingRows(rows).fitted(samples, PLAIN, errors, carrier) - PLAIN, step, 1e-3)


def test_the_error_of_a_frame_leaves_out_gain_leak_and_symbols_that_do_not_count():
    sent, error, phases = values(3001), 1e-3 * values(3001, 1), 0.3 * np.arange(3001)
    leak = 1j ** np.random.default_rng(2).integers(4, size=3001) * (np.arange(3001) % 100 > 9)
    counts, given = leak != 0, (2 - 1j) * (sent + error + 0.002 * leak + 5 * (leak == 0))
    symbols, found = against_sent(given * np.exp(1j * phases), phases, sent, leak)
    expected = given * np.vdot(sent[counts], sent[counts]) / np.vdot(sent[counts], given[counts])
    assert_near(symbols, expected)
    assert found == pytest.approx(np.var((expected - sent)[counts] / leak[counts]), rel=1e-3)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(("sps", "rolloff"), [(2, 0.05), (2, 1.0), (5, 0.35), (40, 0.2)])
def test_short_and_long_captures_are_filtered_alike(monkeypatch, long, sps, rolloff):
    monkeypatch.setattr(matched_filter, "_LONG", 0 if long else np.inf)
    sent = values(200_000 // sps)
    samples = shape(sent, sps=sps, rolloff=rolloff) * np.exp(0.02j * np.arange(200_000))
    capture = matched_filter.ConditionedCapture(as_samples(samples), 1.0, False)
    tuning = matched_filter.Tuning(0.01 / np.pi, sps, rolloff)
    found = matched_filter.sample_at(capture, tuning, np.arange(sent.size) * float(sps))[0]
    assert np.std((found - sent)[1000:-1000]) < 2e-4
