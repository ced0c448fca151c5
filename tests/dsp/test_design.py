"""The designers against their goals, judged by a quadrature of another kind, written here."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import logsumexp

from ampbench.dsp import design
from ampbench.dsp.constellations import Constellation, named_constellation
from ampbench.dsp.design.labels import gray_on_rings, ring_labels
from ampbench.dsp.metrics.information import information, required_esn0_db
from ampbench.dsp.receive import receive
from ampbench.dsp.transmit import make_labels, shape


def pragmatic(points, n0, variance=0.0):
    """By Gauss-Hermite quadrature round each point; with phase noise, by the paper's detector."""
    axes = [
        np.polynomial.hermite_e.hermegauss(n) for n in ((7, 7, 15) if variance else (16, 16, 1))
    ]
    i, q, turn = (x.ravel() for x in np.meshgrid(*(nodes for nodes, _ in axes)))
    weights = np.prod(np.meshgrid(*(w / w.sum() for _, w in axes)), axis=0).ravel()
    bits, radius, lost = int(math.log2(points.size)), np.abs(points), 0.0
    ones = (np.arange(points.size)[:, None] >> np.arange(bits)) & 1
    for label, x in enumerate(points):
        y = (x * np.exp(1j * variance**0.5 * turn) + (i + 1j * q) * (n0 / 2) ** 0.5)[:, None]
        score = -(np.abs(y - points) ** 2) / n0
        if variance:
            score = -((np.abs(y) - radius) ** 2) / n0 - np.log(variance * radius**2 + n0 / 2) / 2
            score -= np.angle(y / points) ** 2 / (2 * variance + n0 / radius**2)
        odds = np.exp(score - logsumexp(score, axis=1, keepdims=True))
        lost -= weights @ np.log2(odds @ (ones == ones[label])).sum(axis=1)
    return bits - lost / points.size


def at_peak(c, psnr_db):
    return pragmatic(c.points / np.abs(c.points).max(), 10 ** (-psnr_db / 10))


def assert_locks_blindly(c):
    rng = np.random.default_rng(1)
    labels = make_labels(c, 8192, rng=rng)
    x = shape(c.points[labels], sps=3, rolloff=0.25)
    x = x * np.exp(1j * (2 + 0.005 * np.arange(x.size))) + rng.normal(0, 0.005, 2 * x.size).view(
        complex
    )
    got = receive(x, 3e6, symbol_rate_hz=1e6, constellation=c, reference=labels)
    assert got.locked and got.blind and got.figures["symbol_errors"] == 0


@pytest.mark.parametrize(("psnr_db", "bits"), [(15, 4.093), (18, 4.716)])
@pytest.mark.long
def test_32_points_reach_their_goal(psnr_db, bits):
    found = design.peak_power(32, psnr_db)
    assert at_peak(found, psnr_db) >= bits
    first, *images = found.points.reshape(4, 8)
    assert np.array(images) == pytest.approx(np.array([-first.conj(), first.conj(), -first]))
    assert_locks_blindly(found)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("method", ["gradient", "anneal"])
def test_each_method_is_as_good_as_gray_8psk_under_a_peak_limit(method, symmetric):
    steps = 1 if method == "gradient" else 3000
    found = design.peak_power(8, 9, method=method, symmetric=symmetric, restarts=1, steps=steps)
    assert at_peak(found, 9) > at_peak(named_constellation("8psk"), 9) - 1e-3


@pytest.mark.parametrize(("order", "esn0_db"), [(16, 10), (256, 20)])
def test_a_mean_limit_beats_qam(order, esn0_db):
    found = design.peak_power(order, esn0_db, limit="mean", restarts=1, steps=0)
    qam = named_constellation(f"{order}qam")
    assert information(found, esn0_db) > information(qam, esn0_db) + 0.005


def test_points_stay_apart_at_a_low_snr():
    assert design.peak_power(16, 0, restarts=1, steps=0).min_distance > 0.05


@pytest.mark.parametrize(
    "make",
    [
        lambda **more: design.peak_power(16, 12, restarts=6, steps=1, **more),
        lambda **more: design.phase_noise(16, 14, 0.05, restarts=2, steps=10, **more),
    ],
)
def test_the_seed_alone_decides_a_design(make):
    seen = []
    with ThreadPoolExecutor(2) as pool:
        shared = make(executor=pool, progress=lambda *counts: seen.append(counts))
    assert (shared.points == make().points).all()
    assert (shared.points != make(seed=2).points).any()
    assert seen == sorted(seen) and seen[-1][0] == seen[-1][1]


def test_ring_labels_are_the_papers_table_1():
    rings = ring_labels([4, 6, 8, 14])
    assert [f"{x:05b}" for x in rings[1]] == ["00011", "00010", "00110", "10110", "10010", "10011"]
    assert sorted(np.concatenate(rings)) == list(range(32))


@pytest.mark.parametrize("sizes", [[2, 6], [4, 12], [2, 4, 10]])
def test_rings_are_gray_and_keep_their_sizes_and_radii(sizes):
    radii = [1.0, 2.5, 4.0][: len(sizes)]
    found = design.gray_rings(sizes, 12, radii=radii, restarts=2)
    lengths, counts = np.unique(np.abs(found.points).round(9), return_counts=True)
    assert counts.tolist() == sizes and lengths / lengths[0] == pytest.approx(radii)
    assert gray_on_rings(found)


@pytest.mark.long
def test_new_labels_gain_on_dvb_32apsk():
    dvb = named_constellation("32apsk-3/4")
    found = design.relabel(dvb, 15)
    assert sorted(dvb.nearest(found.points)) == list(range(32))
    assert required_esn0_db(dvb, 4) - required_esn0_db(found, 4) >= 0.16
    assert at_peak(found, 15) == pytest.approx(
        at_peak(named_constellation("32apsk-gray"), 15), abs=1e-4
    )


def test_shuffled_16qam_becomes_gray_again_and_keeps_its_priors():
    qam, rng = named_constellation("16qam"), np.random.default_rng(1)
    found = design.relabel(Constellation(rng.permutation(qam.points)), 12, limit="mean", restarts=4)
    assert information(found, 12) == pytest.approx(information(qam, 12), abs=1e-6)
    skewed = Constellation([1, -3, -1, 3], probabilities=[0.4, 0.1, 0.3, 0.2])
    found = design.relabel(skewed, 8, restarts=3)
    assert found.priors[np.argsort(found.points)] == pytest.approx([0.1, 0.3, 0.4, 0.2])


@pytest.mark.parametrize(
    ("order", "ebn0_db", "z"), [(8, 9, 3.306), (16, 12, 2.632), (8, 60, 2 + 3**0.5)]
)
def test_the_best_two_radii_ratio(order, ebn0_db, z):
    assert design.two_radii_ratio(order, ebn0_db) == pytest.approx(z, abs=1e-3)


def test_the_search_finds_the_papers_spiral():
    f, rays = design.spiral_parameters(64, 23.2, 0.1)
    assert (f, rays) == (pytest.approx(0.0183, rel=0.05), 4)
    assert_locks_blindly(design.spiral(64, f))


@pytest.mark.parametrize(("variance", "esn0_db"), [(0.01, 17.15), (0.1, 22.2)])
@pytest.mark.long
def test_free_points_carry_five_bits_in_phase_noise(variance, esn0_db):
    found = design.phase_noise(64, esn0_db, variance, restarts=1)
    assert pragmatic(found.points, 10 ** (-esn0_db / 10), variance) >= 5
    assert_locks_blindly(found)
