import numpy as np
import pytest

from ampbench.dsp.channel import Saleh
from ampbench.dsp.constellations import Constellation, named_constellation
from ampbench.dsp.predistort import StaticPredistorter

STAR = Constellation([0, *np.exp(2j * np.pi * np.arange(7) / 7)])


@pytest.mark.parametrize("constellation", [named_constellation("32apsk-4/5"), STAR])
def test_the_rule_finds_the_inverse_of_salehs_curve_at_a_fixed_drive(constellation):
    drive, predistorter = 0.45, StaticPredistorter.neutral(constellation)
    for _ in range(40):
        predistorter = predistorter.improved(3j * Saleh()(drive * predistorter.points))
    assert np.mean(np.abs(predistorter.points) ** 2) == pytest.approx(1)
    r, ideal = drive * np.abs(predistorter.points), constellation.points
    wanted = np.abs(ideal) * np.max(2 * r / (1 + r**2)) / np.abs(ideal).max()
    assert r == pytest.approx(wanted / (1 + np.sqrt(1 - wanted**2)), abs=1e-6)
    turn = np.angle(predistorter.points * ideal.conj()) + 4.0033 * r**2 / (1.1517 + 9.104 * r**2)
    assert np.ptp(turn[ideal != 0]) < 1e-6
