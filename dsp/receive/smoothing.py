"""Small array tools that the receiver's estimators share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import IQ, Reals

Array = NDArray[Any]


def cis(angle: Reals) -> IQ:
    """Return exp(j angle) in single precision, however many turns the angle holds."""
    turns = angle * (0.5 / np.pi)
    turns -= np.rint(turns)
    wrapped = turns.astype(np.float32)
    wrapped *= np.float32(2 * np.pi)
    out = np.empty(wrapped.shape, np.complex64)
    out.real, out.imag = np.cos(wrapped), np.sin(wrapped)
    return out


def block_sums(values: Array, block: int) -> Array:
    """Sum runs of `block` values along the last axis; the last run may be shorter."""
    if block == 1:
        return values
    sums: Array = np.add.reduceat(values, np.arange(0, values.shape[-1], block), axis=-1)
    return sums


def block_centres(count: int, block: int) -> Reals:
    """Return the mean index of each run that `block_sums` adds up."""
    first = np.arange(0, count, block)
    return (first + np.minimum(first + block, count) - 1) / 2


def spread(values: Reals, count: int, block: int) -> Reals:
    """Interpolate one value a block to every index, carrying the slope on past both ends."""
    if block == 1:
        return values
    if values.size == 1:
        return np.full(count, values[0])
    at = block_centres(count, block)
    first = values[0] - at[0] * (values[1] - values[0]) / (at[1] - at[0])
    last = values[-1] + (count - at[-1]) * (values[-1] - values[-2]) / (at[-1] - at[-2])
    return np.interp(np.arange(count), [0, *at, count], np.r_[first, values, last])


def boxcar(values: Array, width: int) -> Array:
    """Return the sum over a centred window of odd width, with zeros past the ends."""
    half = width // 2
    total = np.zeros(values.size + 2 * half + 1, np.result_type(values, np.float64))
    total[half + 1 : half + 1 + values.size] = values
    np.cumsum(total, out=total)
    sums: Array = total[2 * half + 1 :] - total[: values.size]
    return sums


def neighbours(values: Array, width: int) -> Array:
    """Return the sum under a triangle of this half-height width, leaving each value itself out.

    An estimate that left it in would fit that symbol's own noise, and flatter every figure.
    """
    width |= 1
    padded = np.pad(values, width // 2)
    sums: Array = boxcar(boxcar(padded, width), width)[width // 2 :][: values.size] - width * values
    return sums


def lowpass(values: Reals, width: int) -> Reals:
    """Smooth a curve without bending a straight line, even at the ends."""
    width = min(width, values.size - 1) | 1
    padded = np.pad(values, width, mode="reflect", reflect_type="odd")
    smooth: Reals = boxcar(boxcar(padded, width), width)[width:-width] / width**2
    return smooth


def line_fit(at: Reals, values: Reals, weights: Reals | None = None) -> tuple[float, float]:
    """Return the value at zero and the slope of the weighted least-squares line."""
    middle, mean = np.average(at, weights=weights), np.average(values, weights=weights)
    span = np.average((at - middle) ** 2, weights=weights)
    slope = np.average((at - middle) * (values - mean), weights=weights) / span if span else 0.0
    return float(mean - slope * middle), float(slope)


def follow(current: Reals, push: Reals, weight: Reals, window: int, *, sloped: bool) -> Reals:
    """Return a slow curve, given a guess and each symbol's weighted pull away from that guess.

    Each stretch gets the line through its neighbours within `window` on either side, itself left
    out. A window of 0 fits one line to everything, or one constant if not `sloped`.
    """
    count = current.size
    block = max(1, (window or count // 4) // 12)
    weight = weight + np.float32(1e-6)
    weights = block_sums(weight.astype(np.float64), block)
    seen = block_sums(current * weight + push, block) / weights
    if not window:
        if not sloped:
            return np.full(count, np.average(seen, weights=weights))
        start, slope = line_fit(block_centres(count, block), seen, weights)
        return start + slope * np.arange(count)
    at = np.arange(1 - window // block, window // block)
    kernel = (window // block - np.abs(at)) * (at != 0.0)

    def near(values: Reals, moment: int) -> Reals:
        return np.correlate(values, kernel * at**moment, "full")[at[-1] :][: values.size]

    total, lean, span = near(weights, 0), near(weights, 1), near(weights, 2)
    mean, centre = near(seen * weights, 0) / total, lean / total
    slopes = (near(seen * weights, 1) - mean * lean) / (span - centre * lean + 1e-9)
    within = (np.arange(block) - (block - 1) / 2) / block
    return ((mean - slopes * centre)[:, None] + slopes[:, None] * within).ravel()[:count]


def peak_position(values: Reals, index: int) -> float:
    """Return the top of the parabola through a peak and its two neighbours."""
    if not 0 < index < values.size - 1:
        return float(index)
    left, top, right = (float(v) for v in values[index - 1 : index + 2])
    bend = left - 2 * top + right
    return index + (float(np.clip(0.5 * (left - right) / bend, -0.5, 0.5)) if bend < 0 else 0.0)
