"""Many discrete Fourier transforms of one length, in single precision (Cooley and Tukey).

    X[k + M j] = sum over l < 16 of W_16^(l j) W_N^(l k) (sum over m < M of W_M^(m k) x[16 m + l])

with N = 16 M and W_N = exp(-2j pi / N). The inner sums are 16 transforms side by side, one in each
vector lane, and so are the outer ones once the lanes are transposed (Bailey's four-step FFT).
scipy's wheels use only 128-bit vectors, so passes over a whole capture come here.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import IQ, Ints, Reals, as_complex64
from . import simd as v
from .kernels import inlined, kernel
from .simd import WIDTH, Lanes, aligned, product

_ROW = 2 * WIDTH  # floats: the real parts of 16 values, then their imaginary parts
_LEAST_LENGTH = WIDTH * WIDTH


class _Plan(NamedTuple):
    radices: Ints
    roots: IQ  # W_M^k
    places: Reals  # where the inner transforms leave each k, since they work in place
    twiddles: Reals  # W_N^(l k), as rows in the order of their use


def fast_length(least: int) -> int:
    """Return the shortest length from `least` on that `spectra` and `resynthesized` take.

    >>> fast_length(1), fast_length(4097), fast_length(5121)
    (256, 5120, 6144)
    """
    units = math.ceil(least / _LEAST_LENGTH)
    return _LEAST_LENGTH * min(odd << (-(-units // odd) - 1).bit_length() for odd in (1, 3, 5))


def spectra(samples: IQ, starts: Ints, window: IQ | Reals, length: int) -> IQ:
    """Return a row for each start: the DFT of the window times the samples from there on.

    Zeros fill each row up to `length`, and stand for samples past the end.
    """
    if window.size > length or starts.min() < 0:
        raise ValueError("The window must fit in the length, and no start may be negative.")
    return _run(samples, starts, 0, window, window[:0], length, inverse=False)


def resynthesized(lines: IQ, response: IQ | Reals, length: int) -> IQ:
    """Return the inverse DFT, not divided by its `length`, of each row's band round 0 Hz.

    The band is weighted by `response`, which rises in frequency and has 0 Hz at index size / 2.
    A `length` other than the rows' own changes the sample rate.
    """
    (rows, span), edge = lines.shape, response.size // 2
    if 2 * edge > min(span, length) or response.size % (2 * WIDTH):
        raise ValueError("The response must fit in both lengths, and be a multiple of 32 long.")
    halves = response[edge:], response[:edge]
    return _run(lines.ravel(), span * np.arange(rows), span, *halves, length, inverse=True)


def _run(
    values: IQ,
    starts: Ints,
    span: int,
    head: IQ | Reals,
    tail: IQ | Reals,
    length: int,
    *,
    inverse: bool,
) -> IQ:
    out = aligned(starts.size * length, np.complex64, zeroed=False).reshape(-1, length)
    work = aligned(2 * length + WIDTH * _ROW, zeroed=False)
    weights, sign = (as_complex64(head), as_complex64(tail)), np.float32(-1 if inverse else 1)
    starts = np.ascontiguousarray(starts, np.int64)
    given = as_complex64(values), starts, span, *weights, sign
    _transform(*given, *_plan(length), work, out)
    return out


@lru_cache(maxsize=8)
def _plan(length: int) -> _Plan:
    if length != fast_length(length):
        raise ValueError(f"There is no transform of length {length}. Use fast_length.")
    count = left = length // WIDTH
    radices, order = [], np.zeros(1, np.int64)
    for radix in 5, 3, 4, 2:
        while left % radix == 0:
            left //= radix
            radices.append(radix)
            order = (order + left * np.arange(radix)[:, None]).ravel()
    k = np.arange(count)
    angles = k.reshape(-1, 1, WIDTH) * np.arange(WIDTH)[:, None] * (-2 * np.pi / length)
    twiddles = aligned(2 * length)
    twiddles[:] = np.stack([np.cos(angles), np.sin(angles)], axis=2).ravel()
    roots = np.exp(-2j * np.pi * k / count).astype(np.complex64)
    return _Plan(np.array(radices), roots, (order * _ROW).astype(np.float32), twiddles)


@inlined
def _get(rows: Reals, row: int) -> tuple[Lanes, Lanes]:
    return v.peek(rows, row * _ROW), v.peek(rows, row * _ROW + WIDTH)


@inlined
def _put(rows: Reals, row: int, value: tuple[Lanes, Lanes]) -> None:
    v.poke(rows, row * _ROW, value[0])
    v.poke(rows, row * _ROW + WIDTH, value[1])


@inlined
def _root(roots: IQ, k: int) -> tuple[Lanes, Lanes]:
    root = roots[np.uint64(k)]
    return v.lanes(root.real), v.lanes(root.imag)


@inlined
def _radix_4(rows: Reals, first: int, stop: int, span: int, roots: IQ) -> None:
    """Decimate in frequency, by 4, each run of `span` rows from `first` to `stop`."""
    gap, step = span >> 2, roots.size // span
    for start in range(first, stop, span):
        for k in range(gap):
            at = start + k
            (ar, ai), (br, bi) = _get(rows, at), _get(rows, at + gap)
            (cr, ci), (dr, di) = _get(rows, at + 2 * gap), _get(rows, at + 3 * gap)
            ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
            br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
            one, two, three = (cr + di, ci - dr), (ar - br, ai - bi), (cr - di, ci + dr)
            if k:
                one = product(one, _root(roots, k * step))
                two = product(two, _root(roots, 2 * k * step))
                three = product(three, _root(roots, 3 * k * step))
            _put(rows, at, (ar + br, ai + bi))
            _put(rows, at + gap, one)
            _put(rows, at + 2 * gap, two)
            _put(rows, at + 3 * gap, three)


@inlined
def _radix_2(rows: Reals, count: int) -> None:
    """The same by 2. It can only be the last stage, which has no twiddle factors."""
    for at in range(0, count, 2):
        (ar, ai), (br, bi) = _get(rows, at), _get(rows, at + 1)
        _put(rows, at, (ar + br, ai + bi))
        _put(rows, at + 1, (ar - br, ai - bi))


@inlined
def _any_radix(rows: Reals, span: int, radix: int, roots: IQ) -> None:
    """The same for all of the inner transforms, by a plain DFT. It uses the rows after them."""
    count = roots.size
    gap, step, turn = span // radix, count // span, count // radix
    for start in range(0, count, span):
        for k in range(gap):
            for n in range(radix):
                _put(rows, count + n, _get(rows, start + k + n * gap))
            for line in range(radix):
                (real, imag), at = _get(rows, count), 0
                for n in range(1, radix):
                    at += line * turn
                    at -= count if at >= count else 0
                    x, y = product(_get(rows, count + n), _root(roots, at))
                    real, imag = real + x, imag + y
                turned = product((real, imag), _root(roots, line * k * step))
                _put(rows, start + k + line * gap, turned)


@kernel
def _transform(
    values: IQ,
    starts: Ints,
    span: int,
    head: IQ,
    tail: IQ,
    sign: np.float32,
    radices: Ints,
    roots: IQ,
    places: Reals,
    twiddles: Reals,
    work: Reals,
    out: IQ,
) -> None:
    """Transform each `span` of values, with `head` on its start and `tail` on its end.

    A `sign` of -1 conjugates what goes in and what comes out, which makes the inverse.
    """
    count, length = roots.size, out.shape[1]
    for index in range(starts.size):
        for row in range(count):
            k, at = row * WIDTH, starts[index] + row * WIDTH
            real = imag = v.lanes(0)
            if k < head.size:
                real, imag = product(v.load_iq(values, at), v.load_iq(head, k))
            elif k >= length - tail.size:
                weights = v.load_iq(tail, k - length + tail.size)
                real, imag = product(v.load_iq(values, at + span - length), weights)
            _put(work, row, (real, imag * sign))
        left = count
        for radix in radices:
            if radix == 4:
                _radix_4(work, 0, count, left, roots)
            elif radix == 2:
                _radix_2(work, count)
            else:
                _any_radix(work, left, radix, roots)
            left //= radix
        for k in range(0, count, WIDTH):
            where = v.peek(places, k)
            for lane in range(0, WIDTH, 4):
                reals, imags = v.look_up(work, where, lane), v.look_up(work, where, WIDTH + lane)
                for n in range(4):
                    turned = product((reals[n], imags[n]), _get(twiddles, k + lane + n))
                    _put(work, count + lane + n, turned)
            _radix_4(work, count, count + WIDTH, WIDTH, roots)
            _radix_4(work, count, count + WIDTH, 4, roots)
            for j in range(WIDTH):
                real, imag = _get(work, count + (j >> 2) + 4 * (j & 3))
                v.store_iq(out, index * length + k + count * j, real, imag * sign)
