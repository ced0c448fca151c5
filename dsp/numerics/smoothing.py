"""Small array tools that the receiver's estimators share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import IQ, Ints, Reals, as_complex64
from . import simd as v
from .kernels import inlined, kernel
from .simd import WIDTH, Lanes

Array = NDArray[Any]
_RUN = 512
_NO_LEVEL, _NO_VALUES = np.zeros(0), np.zeros(0, np.complex64)
SMOOTHING_WIDTHS = 257, 65, 17, 5  # the windows that are tried, in blocks: odd, and 4 times apart


def cis(angle: Reals) -> IQ:
    """Return exp(j angle) in single precision, however many turns the angle holds."""
    return _cis(_doubles(angle).ravel(), _NO_LEVEL, 1.0, _NO_VALUES).reshape(angle.shape)


def derotated(values: IQ, phase: Reals) -> IQ:
    """Return values exp(-j phase), for arrays of one shape."""
    if values.shape != phase.shape:
        raise ValueError(f"Got shapes {values.shape} and {phase.shape}.")
    flat = as_complex64(values).ravel()
    return _cis(_doubles(phase).ravel(), _NO_LEVEL, -1.0, flat).reshape(phase.shape)


def inverse_gain(phase: Reals, level: Reals) -> IQ:
    """Return exp(-level - j phase)."""
    return _cis(_doubles(phase), _doubles(level), -1.0, _NO_VALUES)


def _doubles(values: Reals) -> Reals:
    return np.ascontiguousarray(values, np.float64)


@kernel
def _cis(angle: Reals, level: Reals, sign: float, values: IQ) -> IQ:
    """Return values exp(sign (level + j angle)). An empty `level` or `values` is left out."""
    turns, logs = np.zeros(_RUN, np.float32), np.zeros(_RUN, np.float32)
    out = np.empty(angle.size, np.complex64)
    for start in range(0, angle.size, _RUN):
        angles, levels = angle[start : start + _RUN], level[start : start + _RUN]
        for k in range(angles.size):
            whole = angles[k] * (sign * 0.5 / np.pi)
            turns[k] = whole - np.rint(whole)
        for k in range(levels.size):
            logs[k] = sign * levels[k]
        for k in range(0, angles.size, WIDTH):
            real, imag = v.cos_sin(v.peek(turns, k))
            if level.size:
                size = v.exp(v.peek(logs, k))
                real, imag = real * size, imag * size
            if values.size:
                real, imag = v.product((real, imag), v.load_iq(values, start + k))
            v.store_iq(out, start + k, real, imag)
    return out


def block_sums(values: Array, block: int) -> Array:
    """Sum runs of `block` values along the last axis; the last run may be shorter."""
    if block == 1:
        return values
    if values.dtype == np.complex64 and values.ndim == 1:
        return _iq_sums(as_complex64(values), block)
    return np.add.reduceat(values, np.arange(0, values.shape[-1], block), axis=-1)


@inlined
def _lane_sums(values: IQ, block: int, n: int) -> Lanes:
    sums, stop = v.lanes(0), 2 * (n + 1) * block
    for at in range(2 * n * block, stop, WIDTH):
        sums += v.if_less(0, v.first_lanes(stop - at), v.load(values, at), 0)
    return sums


@kernel
def _iq_sums(values: IQ, block: int) -> IQ:
    sums = np.empty((values.size + block - 1) // block, np.complex64)
    for n in range(0, sums.size, 8):
        a, b = _lane_sums(values, block, n), _lane_sums(values, block, n + 1)
        c, d = _lane_sums(values, block, n + 2), _lane_sums(values, block, n + 3)
        e, f = _lane_sums(values, block, n + 4), _lane_sums(values, block, n + 5)
        g, h = _lane_sums(values, block, n + 6), _lane_sums(values, block, n + 7)
        v.store(sums, 2 * n, v.iq_totals(a, b, c, d, e, f, g, h))
    return sums


def block_dots(a: IQ, b: IQ, block: int) -> Reals:
    """Sum the real part of a conj(b) over runs of `block` values."""
    return _dots(as_complex64(a).view(np.float32), as_complex64(b).view(np.float32), 2 * block)


@kernel
def _dots(a: Reals, b: Reals, block: int) -> Reals:
    sums = np.empty((a.size + block - 1) // block)
    for n in range(sums.size):
        dot, stop = v.lanes(0), (n + 1) * block
        for at in range(n * block, min(stop, a.size), WIDTH):
            dot += v.load(a, at) * v.load(b, at) * v.first_lanes(stop - at)
        sums[n] = v.total(dot)
    return sums


def mean_power_of(values: IQ) -> float:
    """Return mean |x|^2 of values that suit single precision, many times sooner than numpy does."""
    return float(block_dots(values, values, _RUN).sum()) / values.size


def mean_of(values: IQ) -> complex:
    """Return the mean, many times sooner than numpy does."""
    return _sum(as_complex64(values)) / values.size


@kernel
def _sum(values: IQ) -> complex:
    found = 0j
    for start in range(0, values.size, _RUN):
        real = imag = v.lanes(0)
        for k in range(start, start + _RUN, WIDTH):
            i, q = v.load_iq(values, k)
            real, imag = real + i, imag + q
        found += complex(v.total(real), v.total(imag))
    return found


def block_sizes(count: int, block: int) -> Ints:
    """Return the length of each run that `block_sums` adds up."""
    return np.diff(np.append(np.arange(0, count, block), count))


def block_centres(count: int, block: int) -> Reals:
    """Return the mean index of each run that `block_sums` adds up."""
    centres: Reals = np.arange(0, count, block, dtype=np.float64) + (block - 1) / 2
    centres[-1:] -= -count % block / 2  # the last run may be shorter
    return centres


def interpolate_blocks(values: Reals, count: int, block: int) -> Reals:
    """Interpolate one value a block to every index, carrying the slope on past both ends."""
    if block == 1:
        return values
    if values.size == 1:
        return np.full(count, values[0])
    at = block_centres(count, block)
    first = values[0] - at[0] * (values[1] - values[0]) / (at[1] - at[0])
    last = values[-1] + (count - at[-1]) * (values[-1] - values[-2]) / (at[-1] - at[-2])
    knots, values = np.concatenate([[0], at, [count]]), np.concatenate([[first], values, [last]])
    slopes = np.diff(values) / np.maximum(np.diff(knots), 1e-9)
    return _lines(np.ceil(knots).astype(np.int64), knots, values, slopes)


def straight_line(start: float, slope: float, count: int) -> Reals:
    """Return start + slope k, for k from 0 up to `count`."""
    return _lines(np.array([0, count]), np.zeros(1), np.full(1, start), np.full(1, slope))


@kernel
def _lines(edges: Ints, knots: Reals, values: Reals, slopes: Reals) -> Reals:
    """Between each two edges, draw the line of that slope through that knot and value."""
    out = np.empty(edges[-1])
    for n in range(slopes.size):
        part, slope = out[edges[n] : edges[n + 1]], slopes[n]
        first = values[n] + slope * (edges[n] - knots[n])
        for k in range(part.size):
            part[k] = first + slope * np.int32(k)
    return out


def boxcar(values: Array, width: int) -> Array:
    """Return the sum over a centred window of odd width, with zeros past the ends."""
    half = width // 2
    so_far = np.zeros(values.size + 2 * half + 1, np.result_type(values, np.float64))
    so_far[half + 1 : half + 1 + values.size] = values
    np.cumsum(so_far, out=so_far)
    return so_far[2 * half + 1 :] - so_far[: values.size]


def leave_one_out_sum(values: Array, width: int) -> Array:
    """Return the sum under a triangle of this half-height width, leaving each value itself out.

    An estimate that left it in would fit that symbol's own noise, and flatter every figure.
    """
    sums = _triangle_sums(np.ascontiguousarray(values, np.complex128), width | 1)
    return sums if np.iscomplexobj(values) else sums.real.copy()


@kernel
def _triangle_sums(values: IQ, width: int) -> IQ:
    """Two boxcars in turn, each the difference of a running sum, less the middle term."""
    count = values.size
    once, twice = np.zeros(count + 2 * width, np.complex128), np.zeros(count + width, np.complex128)
    first = second = 0j
    for k in range(count + width - 1):
        if k < count:
            first += values[k]
        once[k + width] = first
        second += first - once[k]
        twice[k + 1] = second
    sums = np.empty(count, np.complex128)
    for k in range(count):
        sums[k] = twice[k + width] - twice[k] - width * values[k]
    return sums


def data_aided_phase(
    products: IQ, blocks: int, widths: tuple[int, ...], margin: float = 1.0
) -> tuple[Reals, int]:
    """Return the phase of received times conjugate known values, and the window that fitted best.

    This is the maximum-likelihood data-aided estimator (Mengali and D'Andrea), over a window w:

        phase[b] = arg sum over k != b of w[k - b] (sum of the products in block k)

    Each of `widths`, in blocks, must beat the last best fit by `margin`, starting from a constant
    (width 0). That is leave-one-out cross-validation. A width of 1 gives each block its own phase.
    """
    starts = np.linspace(0, products.size, blocks, endpoint=False).astype(int)
    sums = products if blocks == products.size else np.add.reduceat(products, starts)
    sums = sums.astype(np.complex128)
    best, chosen, fit = sums, 0, abs(sums.sum())
    for width in (width for width in widths if 2 * width <= blocks):
        near = sums if width == 1 else leave_one_out_sum(sums, width)
        if (found := _along(sums, near)) > margin * fit:
            best, chosen, fit = near, width, found
    if not chosen:
        return np.full(products.size, np.angle(sums.sum())), 0
    middles = starts + (np.diff(starts, append=products.size) - 1) / 2
    return np.interp(np.arange(products.size), middles, np.unwrap(np.angle(best))), chosen


@kernel
def _along(values: IQ, directions: IQ) -> float:
    """Return the sum of each value's part along its own direction."""
    found = 0.0
    for k in range(values.size):
        x, y = directions[k].real, directions[k].imag
        found += (values[k].real * x + values[k].imag * y) / (np.sqrt(x * x + y * y) + 1e-30)
    return found


def lowpass(values: Reals, width: int) -> Reals:
    """Smooth a curve without bending a straight line, even at the ends."""
    width = min(width, values.size - 1) | 1
    padded = np.pad(values, width, mode="reflect", reflect_type="odd")
    return boxcar(boxcar(padded, width), width)[width:-width] / width**2


def line_fit(at: Reals, values: Reals, weights: Reals | None = None) -> tuple[float, float]:
    """Return the value at zero and the slope of the weighted least-squares line."""
    shares = np.full(at.size, 1 / at.size) if weights is None else weights / weights.sum()
    middle, mean = at @ shares, values @ shares
    lever = (at - middle) * shares
    span = lever @ (at - middle)
    slope = lever @ (values - mean) / span if span else 0.0
    return float(mean - slope * middle), float(slope)


def local_linear_fit(
    current: Reals, push: Reals, weight: Reals, window: int, *, sloped: bool
) -> Reals:
    """Return a slow curve, given a guess and each symbol's weighted pull away from that guess.

    This is local linear regression (Cleveland) within `window` on either side, each stretch itself
    left out. A window of 0 fits one line to everything, or one constant if not `sloped`.
    """
    count = current.size
    block = max(1, (window or count // 4) // 12)
    push, weight = (np.ascontiguousarray(x, np.float32) for x in (push, weight))
    sums, weights = _weighted_sums(_doubles(current), push, weight, block)
    if not window:
        start, slope = line_fit(block_centres(count, block), sums / weights, weights)
        if not sloped:
            start, slope = sums.sum() / weights.sum(), 0.0
        return straight_line(start, slope, count)
    # A last block that is cut short has its centre earlier than the even spacing puts it.
    sums[-1] += weights[-1] * (current[-1] - current[-2]) * (-count % block) / 2
    values, slopes = _neighbours_line(sums, weights, window // block)
    edges = np.minimum(block * np.arange(sums.size + 1), count)
    return _lines(edges, edges + (block - 1) / 2, values, slopes / block)


@kernel
def _weighted_sums(current: Reals, push: Reals, weight: Reals, block: int) -> tuple[Reals, Reals]:
    count = (current.size + block - 1) // block
    sums, weights = np.empty(count), np.empty(count)
    for n in range(count):
        first, size = np.uint64(n * block), min(block, current.size - n * block)
        guess, pull, total_weight = 0.0, 0.0, 1e-6 * size
        for k in range(size):
            at = first + np.uint64(k)
            guess, pull = guess + current[at], pull + push[at]
            total_weight += weight[at]
        # The guess is averaged evenly: uneven weights would turn its slope into noise.
        sums[n], weights[n] = guess / size * total_weight + pull, total_weight
    return sums, weights


@kernel
def _neighbours_line(sums: Reals, weights: Reals, reach: int) -> tuple[Reals, Reals]:
    values, slopes = np.empty(sums.size), np.empty(sums.size)
    for n in range(sums.size):
        total_weight = lean = span = value = moment = 0.0
        for away in range(max(1 - reach, -n), min(reach, sums.size - n)):
            share, at = (reach - abs(away)) * (away != 0), np.uint64(n + away)
            total_weight += share * weights[at]
            lean += share * away * weights[at]
            span += share * away * away * weights[at]
            value += share * sums[at]
            moment += share * away * sums[at]
        mean, centre = value / total_weight, lean / total_weight
        slopes[n] = (moment - mean * lean) / (span - centre * lean + 1e-9)
        values[n] = mean - slopes[n] * centre
    return values, slopes


def peak_position(values: Reals, index: int) -> float:
    """Return the top of the parabola through a peak and its two neighbours."""
    if not 0 < index < values.size - 1:
        return float(index)
    left, top, right = (float(v) for v in values[index - 1 : index + 2])
    bend = left - 2 * top + right
    return index + (float(np.clip(0.5 * (left - right) / bend, -0.5, 0.5)) if bend < 0 else 0.0)
