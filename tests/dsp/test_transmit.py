import numpy as np
import pytest
from transmitter import modulate, noise, pulse

from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.errors import InputError
from ampbench.dsp.transmit.data import PRBS_TAPS, make_labels, prbs
from ampbench.dsp.transmit.shaping import shape, srrc_taps


@pytest.mark.parametrize(("rolloff", "sps"), [(0.15, 3), (1.0, 4), (0.25, 4)])
def test_taps_are_sound_at_the_formulas_special_points(rolloff, sps):
    taps = srrc_taps(rolloff, sps, 16 * sps + 1)
    textbook = pulse(np.arange(-8 * sps, 8 * sps + 1) / sps, rolloff)
    assert taps == pytest.approx(textbook / np.linalg.norm(textbook), abs=1e-5)
    assert taps == pytest.approx(srrc_taps(rolloff - 1e-6, sps, taps.size), abs=1e-5)


@pytest.mark.parametrize("count", [5, 6])
def test_taps_are_centred(count):
    taps = srrc_taps(0.35, 2, count)
    assert taps == pytest.approx(taps[::-1])


@pytest.mark.parametrize(
    ("count", "sps", "rolloff"),
    [(1001, 2, 1), (1000, 2.5, 0.35), (40_960, 4, 0.2), (45_000, 2, 1), (36_000, 3.3, 0.5)],
)
@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
def test_shaping_is_the_textbook_sum_round_the_loop(count, sps, rolloff, kind):
    symbols = noise(np.random.default_rng(0), count)
    samples = shape(symbols.astype(kind), sps=sps, rolloff=rolloff)
    some = np.r_[-40:40, samples.size // 3 + np.arange(40)]
    wanted = modulate(np.tile(symbols, 3), count + some / sps, rolloff, span=200)
    assert samples.dtype == kind and samples[some] == pytest.approx(wanted, abs=1e-3)
    lines = np.abs(np.fft.fft(samples.astype(complex))) ** 2
    outside = np.abs(np.fft.fftfreq(samples.size, 1 / sps)) > (1 + rolloff) / 2
    assert lines[outside].sum() < 1e-12 * lines.sum()


def test_a_loop_with_a_seam_is_refused():
    with pytest.raises(InputError, match="seam"):
        shape(np.ones(101, complex), sps=2.5, rolloff=0.3)


@pytest.mark.parametrize("degree", sorted(PRBS_TAPS))
def test_each_prbs_has_maximal_length(degree):
    """x has the order 2^n - 1 modulo the polynomial, and the bits obey that polynomial."""
    polynomial, period = sum(1 << tap for tap in PRBS_TAPS[degree]) | 1, 2**degree - 1

    def x_to_the(exponent):
        value = 1
        for digit in bin(exponent)[2:]:
            value = int("0".join(bin(value)[2:]), 2) << int(digit)
            while value >> degree:
                value ^= polynomial << (value.bit_length() - 1 - degree)
        return value

    small = [n for n in range(2, int(period**0.5) + 1) if period % n == 0]
    assert x_to_the(period) == 1
    assert all(x_to_the(n) != 1 and x_to_the(period // n) != 1 for n in small)
    bits = prbs(degree, 500)
    parity = sum(bits[degree - tap : 500 - tap] for tap in PRBS_TAPS[degree]) + bits[degree:]
    assert np.ptp(parity % 2) == 0 and np.ptp(bits) == 1


@pytest.mark.parametrize("degree", range(21, 32))
def test_a_short_loop_of_a_long_prbs_uses_the_points_evenly(degree):
    labels = make_labels(named_constellation("16qam"), 2048, rng=None, data=f"prbs{degree}")
    # Chi-squared with 15 degrees of freedom passes 44 once in 10,000 times.
    assert np.sum((np.bincount(labels, minlength=16) - 128) ** 2 / 128) < 44
