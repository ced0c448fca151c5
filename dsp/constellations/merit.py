"""Figures by which constellations are compared."""

import math

import numpy as np
from scipy.spatial import KDTree

from ..arrays import power
from .constellation import Constellation

_EQUAL = 0.01  # distances within 1 % count as equal, for files hold rounded points


def figures_of_merit(constellation: Constellation) -> dict[str, float | None]:
    """Return the figures that follow from the points and labels alone, at unit mean energy.

    `neighbours` is the mean number of points at the least distance from a point, and
    `neighbour_bits` the mean number of bits in which their labels differ: 1 for a Gray mapping.
    `kurtosis` is mean |x|^4: 1 for PSK and 2 for Gaussian noise.

    >>> figures_of_merit(Constellation([1, 1j, -1, -1j]))["neighbour_bits"]
    1.5
    """
    points, priors, least = constellation.points, constellation.priors, constellation.min_distance
    tree = KDTree(np.column_stack([points.real, points.imag]))
    a, b = tree.query_pairs(least * (1 + _EQUAL), output_type="ndarray").T
    weights = priors[a] + priors[b]
    differing = float(np.average(np.bitwise_count(a ^ b), weights=weights))
    return {
        "order": constellation.order,
        "bits": constellation.bits if constellation.labelled else None,
        "entropy_bits": float(-np.sum(priors * np.log2(priors))),
        "min_distance": least,
        "papr_db": max(0.0, 10 * math.log10(constellation.peak_power)),
        "kurtosis": float(np.sum(priors * power(points) ** 2)),
        "neighbours": float(weights.sum()),
        "neighbour_bits": differing if constellation.labelled else None,
        "symmetry": constellation.symmetry,
    }
