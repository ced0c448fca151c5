"""The ring ratio of two-radii APSK (Guimarães)."""

import math

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr, logsumexp

from ..constellations.families import two_radii
from ..metrics.information import noise_variance
from .search import check_order


def two_radii_ratio(order: int, ebn0_db: float) -> float:
    """Return z, the outer ring's power over the inner's, with the least union bound on BER.

    >>> round(two_radii_ratio(8, 9), 1)
    3.3
    """
    n0 = noise_variance(ebn0_db, "Eb/N0") / check_order(order)
    a, b = np.triu_indices(order, 1)

    def log_bound(log_z: float) -> float:  # the bound itself underflows at a high Eb/N0
        points = two_radii(order, math.exp(log_z)).points
        tails = log_ndtr(-np.abs(points[a] - points[b]) / math.sqrt(2 * n0))
        return float(logsumexp(tails, b=np.bitwise_count(a ^ b).astype(float)))

    grid = np.linspace(0, math.log(100), 93)
    k = int(np.argmin([log_bound(x) for x in grid]))
    near = grid[max(k - 1, 0)], grid[min(k + 1, grid.size - 1)]
    found = minimize_scalar(log_bound, bounds=near, options={"xatol": 1e-7})
    return round(math.exp(found.x), 4)
