"""Hard and soft decisions for any constellation, from the four points nearest to a symbol."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from ..arrays import IQ, Ints, Reals
from ..constellations import Constellation
from ..kernels import inlined, kernel


@dataclass(frozen=True, eq=False)
class Slicer:
    """A constellation with a square grid that lists, for each cell, the four nearest points.

    `cells` holds rows of four each of I, Q, -log(prior) and label. `spacing` is the median
    distance from a point to its nearest neighbour.
    """

    constellation: Constellation
    cells: Reals
    extent: float
    spacing: float


@dataclass(frozen=True, eq=False)
class Decisions:
    """Each symbol's expected point and energy, with the mean error power and log-likelihood."""

    points: IQ
    energy: Reals
    variance: float
    likelihood: float


@lru_cache(maxsize=64)
def slicer_for(constellation: Constellation) -> Slicer:
    """Build the grid, once for each constellation."""
    points, costs = constellation.points, -np.log(constellation.priors)
    pairs = np.column_stack([points.real, points.imag])
    spacing = float(np.median(KDTree(pairs).query(pairs, k=2)[0][:, 1]))
    extent = float(np.abs(pairs).max() + max(min(spacing, 1), 0.3))
    side = int(np.clip(8 * extent / spacing, 16, 256))
    axis = ((np.arange(side) + 0.5) * 2 / side - 1) * extent
    if points.size < 4:
        pairs, costs = np.vstack([pairs, np.full((2, 2), 1e3)]), np.r_[costs, 0, 0]
    near = KDTree(pairs).query(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1), k=4)[1]
    cells = np.concatenate([pairs[near, 0], pairs[near, 1], costs[near], near], axis=-1)
    return Slicer(constellation, cells.astype(np.float32), extent, spacing)


def decide(slicer: Slicer, symbols: IQ, variance: float) -> Decisions:
    """Return soft decisions for complex Gaussian noise of this variance."""
    points, energy = np.empty(symbols.size, np.complex64), np.empty(symbols.size, np.float32)
    fit, error = np.empty(symbols.size, np.float32), np.empty(symbols.size, np.float32)
    symbols = np.ascontiguousarray(symbols, np.complex64)
    _decide(symbols, slicer.cells, slicer.extent, 1 / variance, points, energy, fit, error)
    # One wild symbol, such as a click, must not outweigh all the others.
    likelihood = float(np.maximum(fit, -24).mean(dtype=np.float64)) - np.log(np.pi * variance)
    return Decisions(points, energy, max(float(error.mean(dtype=np.float64)), 1e-12), likelihood)


def log_density(slicer: Slicer, symbols: IQ, variance: float) -> Reals:
    """Return each symbol's log-likelihood, up to a constant."""
    spare = np.empty((3, symbols.size), np.float32)
    flat = np.ascontiguousarray(symbols, np.complex64).ravel()
    points = np.empty(flat.size, np.complex64)
    _decide(flat, slicer.cells, slicer.extent, 1 / variance, points, spare[0], spare[1], spare[2])
    density: Reals = spare[1].reshape(symbols.shape)
    return density


def nearest(slicer: Slicer, symbols: IQ) -> Ints:
    """Return the label of the nearest point, exactly."""
    labels = np.empty(symbols.size, np.int32)
    sure = (slicer.constellation.min_distance / 2) ** 2
    points = slicer.constellation.points.astype(np.complex64)
    symbols = np.ascontiguousarray(symbols, np.complex64)
    _nearest(symbols, slicer.cells, slicer.extent, points, sure, labels)
    return labels


@inlined
def _cell(value: float, side: int, extent: float) -> np.uint64:
    place = np.float32(value) * np.float32(0.5 * side / extent) + np.float32(0.5 * side)
    return np.uint64(max(0, min(np.int64(place), side - 1)))


@inlined
def soft_point(
    i: np.float32, q: np.float32, cells: Reals, extent: float, sharpness: np.float32
) -> tuple[np.float32, np.float32, np.float32, np.float32, np.float32]:
    """Return a symbol's expected I, Q, energy and error power, and its log-likelihood."""
    a, b = _cell(i, cells.shape[0], extent), _cell(q, cells.shape[0], extent)
    least = second = np.float32(1e30)
    best = np.uint64(0)
    for n in range(4):
        distance = (i - cells[a, b, n]) ** 2 + (q - cells[a, b, 4 + n]) ** 2
        cost = distance * sharpness + cells[a, b, 8 + n]
        second = min(second, max(cost, least))
        best = np.uint64(n) if cost < least else best
        least = min(cost, least)
    if second - least > 9:  # the other points weigh under 1e-4
        x, y = cells[a, b, best], cells[a, b, best + np.uint64(4)]
        return x, y, x * x + y * y, (i - x) ** 2 + (q - y) ** 2, -least
    total = mean_i = mean_q = energy = error = np.float32(0)
    for n in range(4):
        x, y = cells[a, b, n], cells[a, b, 4 + n]
        distance = (i - x) ** 2 + (q - y) ** 2
        weight = np.exp(max(least - distance * sharpness - cells[a, b, 8 + n], np.float32(-40)))
        total += weight
        mean_i += weight * x
        mean_q += weight * y
        energy += weight * (x * x + y * y)
        error += weight * distance
    return mean_i / total, mean_q / total, energy / total, error / total, np.log(total) - least


@kernel
def _decide(
    symbols: IQ,
    cells: Reals,
    extent: float,
    sharpness: float,
    points: IQ,
    energy: Reals,
    fit: Reals,
    error: Reals,
) -> None:
    for k in range(symbols.size):
        i, q, energy[k], error[k], fit[k] = soft_point(
            symbols[k].real, symbols[k].imag, cells, extent, np.float32(sharpness)
        )
        points[k] = complex(i, q)


@kernel
def _nearest(
    symbols: IQ, cells: Reals, extent: float, points: IQ, sure: float, labels: Ints
) -> None:
    for k in range(symbols.size):
        i, q = symbols[k].real, symbols[k].imag
        a, b = _cell(i, cells.shape[0], extent), _cell(q, cells.shape[0], extent)
        least, label = np.float32(1e30), np.float32(0)
        for n in range(4):
            distance = (i - cells[a, b, n]) ** 2 + (q - cells[a, b, 4 + n]) ** 2
            label = cells[a, b, 12 + n] if distance < least else label
            least = min(least, distance)
        labels[k] = min(int(label), points.size - 1)
        if least > sure:
            for m in range(points.size):
                distance = (i - points[m].real) ** 2 + (q - points[m].imag) ** 2
                if distance < least:
                    least, labels[k] = distance, m
