"""Fitting amplifiers whose true form is known, and the alignment under it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from ampbench.dsp.align import one_period
from ampbench.dsp.errors import InputError
from ampbench.dsp.periodic import Lines
from ampbench.dsp.transmit import shape
from ampbench.dsp.twin import Model, RangeWarning, fit_model
from ampbench.dsp.twin.model import Simulated

pytestmark = pytest.mark.filterwarnings("ignore::ampbench.dsp.twin.RangeWarning")


def signal(count, seed, sps=4):
    levels = np.random.default_rng(seed).choice([-3, -1, 1, 3], (count // sps, 2))
    return shape(levels @ [1, 1j] / np.sqrt(10), sps=sps, rolloff=0.25)


def saleh(x):
    p = np.abs(0.4 * x) ** 2
    return 2.1587 * 0.4 * x / (1 + 1.1517 * p) * np.exp(4.0033j * p / (1 + 9.104 * p))


def rapp(x):
    return x / (1 + np.abs(x / 1.3) ** 6) ** (1 / 6)


def fir(taps, x):
    return sum(tap * np.roll(x, lag) for lag, tap in enumerate(taps))


def sandwich(x):
    return fir([1, 0.15j, -0.05], saleh(fir([0.1, 1, -0.2 + 0.1j], x)))


def polynomial(x):
    p = np.abs(x) ** 2
    return (
        x
        - 0.04 * x * p
        + 0.1j * np.roll(x, 1)
        + np.roll(x * p, 2) / 100
        + 0.01j * x * np.roll(p, 2)
    )


def lingering(x):
    p = np.abs(x) ** 2
    return polynomial(x) + 0.02j * x * np.roll(p, 21) + 0.01 * np.roll(x * p, 14)


def bench(x):
    """A radio with an image and leakage, an amplifier that heats, and a cable with an echo."""
    heat = lfilter([1 / 30], [1, 1 / 30 - 1], np.abs(x) ** 2)
    y = sandwich(x + 0.03j * x.conj() + 0.02) * (1 - (0.05 + 0.03j) * heat)
    return y + 0.04j * np.roll(y, 90)


def measured(amplifier, count, seed, delay=0.0, cycles=0.0, snr_db=50):
    """Return an input, its noisy output and its clean one, cut from a running signal."""
    x = signal(count + 4000, seed)
    y = np.fft.ifft(np.fft.fft(amplifier(x)) * np.exp(-2j * np.pi * np.fft.fftfreq(x.size) * delay))
    y = y[2000:-2000] * np.exp(1j + 2j * np.pi * cycles * np.arange(count))
    noise = np.random.default_rng(seed).standard_normal((count, 2)) @ [1, 1j] / np.sqrt(2)
    return x[2000:-2000], y + noise * y.std() * 10 ** (-snr_db / 20), y


def nmse_db(guess, y):
    return 10 * np.log10(np.sum(np.abs(guess - y) ** 2) / np.sum(np.abs(y) ** 2))


@pytest.fixture(scope="module")
def models():
    x, y, _ = measured(sandwich, 3000, 1)
    kinds = ["rapp", "saleh", "table", "filter-curve-filter", "gmp"]
    found = {kind: fit_model(x, y, kind=kind).model for kind in kinds}
    return found | {"extended": fit_model(*measured(bench, 3000, 1)[:2], kind="extended").model}


@pytest.mark.parametrize(
    ("amplifier", "kind", "delay", "cycles", "scales"),
    [
        (saleh, "saleh", 3.37, 0, (1e-4, 3e4)),
        (rapp, "rapp", -170, -0.013, (2e3, 1e-6)),
        (sandwich, "filter-curve-filter", 1000.5, 2e-6, (1, 1)),
        (polynomial, "gmp", -7.25, 0, (1, 50)),
        (bench, "extended", 12.6, 1e-4, (1e3, 1)),
    ],
)
@pytest.mark.long
def test_the_true_form_is_chosen_and_predicts_new_data(amplifier, kind, delay, cycles, scales):
    x, y, _ = measured(amplifier, 6000, 1, delay, cycles)
    model = fit_model(x * scales[0], y * scales[1]).model
    assert model.kind == kind
    assert model.nmse_db == pytest.approx(-50, abs=1.5)  # the noise, which is not to be fitted
    assert model.alignment.cycles == pytest.approx(cycles, abs=3e-8)
    x, _, clean = measured(amplifier, 6000, 2, delay, cycles)
    lead = 200 if amplifier is bench else 40  # its memory reaches back past the record's start
    inner = slice(max(round(delay), 0) + lead, min(round(delay), 0) - 40)
    assert nmse_db(model(x * scales[0])[inner], clean[inner] * scales[1]) < -50


def test_a_polynomial_grows_long_memory_where_it_is_needed():
    model = fit_model(*measured(lingering, 5000, 1)[:2], kind="gmp").model
    x, _, clean = measured(lingering, 5000, 2)
    assert nmse_db(model(x)[40:-40], clean[40:-40]) < -50


def test_a_carrier_too_slight_for_a_rough_model_is_found_by_a_fine_one():
    def harsh(x):
        return saleh(fir([1, 0.3j] + [0] * 16 + [0.1], 1.5 * x))

    model = fit_model(*measured(harsh, 6000, 1, 0, 4e-7)[:2], kind="filter-curve-filter").model
    assert model.alignment.cycles == pytest.approx(4e-7, abs=5e-8)


def test_phase_noise_is_not_taken_for_a_carrier():
    x, y, _ = measured(saleh, 12000, 1)
    for seed in range(4):
        wander = np.cumsum(np.random.default_rng(seed).normal(0, 2e-4, y.size))
        assert fit_model(x, y * np.exp(1j * wander), kind="saleh").model.alignment.cycles == 0


def test_a_simulated_carrier_meets_the_gain_that_the_model_states(models):
    for model in models.values():
        amplifier = Simulated(replace(model, sample_rate_hz=1e3))
        _, into, out, _ = model.saturation
        found = amplifier.respond(Lines(np.array([0.5 + 0j]), 0, 1.0), reach_hz=400).amplitudes
        stated = abs(model.steady(np.array([0.5 * into]))[0]) * 0.5 * into / out
        # The model's image and leakage fall on a carrier at the very centre.
        assert np.linalg.norm(found) == pytest.approx(stated, rel=0.03)


def test_salehs_published_coefficients_are_read_back():
    model = fit_model(*measured(saleh, 4000, 1, 2.5)[:2], kind="saleh").model
    assert model.alignment.delay == pytest.approx(2.5, abs=1e-3)
    assert model.core.input_level * model.input_peak * 0.4 == pytest.approx(1.1517**-0.5, rel=0.005)
    assert model.core.phase_alpha * 1.1517 == pytest.approx(4.0033, rel=0.01)
    assert model.core.phase_beta * 1.1517 == pytest.approx(9.104, rel=0.01)


def test_the_score_is_on_samples_that_were_not_fitted():
    x, y, _ = measured(saleh, 5000, 1)
    y[4100:] *= 1.1
    assert fit_model(x, y, kind="table").model.nmse_db == pytest.approx(-21.3, abs=0.7)


def test_a_mirrored_loop_and_a_burst_are_fitted_and_replayed():
    x = signal(4000, 1)
    y = np.roll(saleh(x), 1234).conj()
    found = fit_model(x, y, kind="table")
    assert nmse_db(found.model(x), y) < -60 and "mirrored" in found.warnings[0]
    assert nmse_db(found.model(x, aligned=True), saleh(x)) < -60
    x, y = np.pad(x, 5000), np.pad(saleh(x), (5100, 9000))
    assert nmse_db(fit_model(x, y, kind="table").model(x), y[: x.size]) < -55


@pytest.mark.parametrize("delay", [13, -40])
def test_a_loop_is_told_from_a_cut_by_a_short_delay(delay):
    x = signal(4000, 1)
    y = np.roll(saleh(x), delay)
    assert nmse_db(fit_model(x, y, kind="saleh").model(x), y) < -60  # the ends too
    assert not fit_model(x[100:-100], y[100:-100], kind="saleh").model.cyclic


def test_every_kind_survives_its_plain_form_and_stays_bounded(models):
    x = signal(2000, 3)
    for model in models.values():
        assert (Model.from_dict(model.to_dict())(x) == model(x)).all()
        with pytest.warns(RangeWarning, match="outside the range"):
            loud = model(1e6 * x, aligned=True)
        assert np.abs(loud).max() < 2.5 * np.abs(model(x)).max()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model(0.8 * x)


def test_a_polynomial_has_a_plain_gain_where_its_input_had_no_power(models):
    tones = [0.3 * np.exp(2j * np.pi * cycles * np.arange(1000)) for cycles in (0, -0.45, 0.3, 0.4)]
    gains = np.array([np.abs(models["gmp"].core(tone)).mean() for tone in tones])
    assert np.abs(20 * np.log10(gains / gains[0])).max() < 3
    with pytest.warns(RangeWarning, match="outside the band"):
        models["gmp"](tones[2])


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (signal(6000, 1), signal(6000, 2), "unrelated"),
        (signal(1200, 1), signal(1200, 1)[::-1], "unrelated"),
        (signal(400, 1), signal(400, 1), "too short"),
        (signal(6000, 1)[:3000], signal(6000, 1)[2300:], "share only 700"),
        (signal(6000, 1), np.zeros(6000), "silent"),
        (np.exp(0.1j * np.arange(6000)),) * 2 + ("a tone",),
    ],
)
def test_a_pair_that_cannot_be_fitted_is_refused_by_its_cause(x, y, message):
    with pytest.raises(InputError, match=message):
        fit_model(x, y)


@pytest.mark.parametrize(
    ("ppm", "cycles", "wander"), [(0, 0, 0), (300, 0.02, 0), (-40, -1e-5, 0.5)]
)
def test_one_period_is_recovered_from_a_real_radios_capture(ppm, cycles, wander):
    x = signal(16384, 4)
    n = np.arange(x.size + 300)
    dense = np.fft.ifft(np.insert(np.fft.fft(x), x.size // 2, np.zeros(63 * x.size))) * 64
    time = (n * (1 + ppm * 1e-6) + 5000.3) % x.size
    y = np.interp(time, np.arange(dense.size) / 64, dense, period=x.size)
    y = 3 * y * np.exp(2j * np.pi * cycles * n + 1j * wander * np.sin(n / 3000))
    assert nmse_db(one_period(x, y), 3 * x) < (-40 if wander else -65)
    assert one_period(signal(16384, 5), y) is None
