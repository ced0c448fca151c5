"""Constellations that follow from a formula."""

import numpy as np

from ..arrays import Ints, Reals
from ..errors import InputError
from .constellation import MAX_ORDER, Constellation


def gray(index: Ints) -> Ints:
    """Return the reflected Gray code of each index."""
    return index ^ (index >> 1)


def label_bits(order: int, least: int = 2, most: int = MAX_ORDER) -> int:
    """Return log2 of an order, refusing one that is no power of two or out of range."""
    if order < least:
        raise InputError(f"The order is {order}. Give a power of two, {least} or more.")
    if order & (order - 1):
        raise InputError(
            f"The order is {order}, but labels need a power of two. Give one, {least} or more."
        )
    if order > most:
        raise InputError(f"The order is {order}, which is too large. Give {most} or less.")
    return order.bit_length() - 1


def psk(order: int) -> Constellation:
    """Return Gray PSK with label 0 at 0 degrees, running anticlockwise."""
    return two_radii(order, 1.0, name="bpsk" if order == 2 else f"{order}psk")


def two_radii(order: int, z: float, *, name: str = "") -> Constellation:
    """Return Gray PSK with every second point's power multiplied by `z` (Guimarães)."""
    label_bits(order)
    if not 1e-6 <= z <= 1e6:
        raise InputError(f"The power ratio z is {z:g}. Give one from 1e-6 to 1e6, such as 3.3.")
    k = np.arange(order)
    points = np.empty(order, np.complex128)
    points[gray(k)] = np.exp(2j * np.pi * k / order).round(15) * np.where(k % 2, np.sqrt(z), 1)
    return Constellation(points, name=name or f"2r{order}apsk")


def qam(order: int) -> Constellation:
    """Return square or cross QAM. The label's first bits give I, from the left; the rest Q.

    A cross is a Gray rectangle with its outer columns folded onto the top and bottom, which
    keeps all but a few neighbours one bit apart.
    """
    bits = label_bits(order, 4)
    rows = 1 << (bits // 2)
    columns = order // rows
    column, row = np.divmod(np.arange(order), rows)
    i, q = 2 * column - columns + 1, 2 * row - rows + 1
    if columns > rows >= 4:
        s = rows // 2
        outer, tall = np.abs(i) > 3 * s, np.abs(q) > s
        folded_i = np.sign(i) * np.where(tall, np.abs(i) - 2 * s, 4 * s - np.abs(i))
        folded_q = np.sign(q) * np.where(tall, 4 * s - np.abs(q), np.abs(q) + 2 * s)
        i, q = np.where(outer, folded_i, i), np.where(outer, folded_q, q)
    points = np.empty(order, np.complex128)
    points[gray(column) * rows + gray(row)] = i + 1j * q
    return Constellation(points, name=f"{order}qam")


def gray_apsk(order: int, rings: int) -> Constellation:
    """Return equal rings at Gaussian radii, Gray round each ring and across them.

    Ring l has the radius sqrt(-ln(1 - (l + 1/2) / rings)). The label's first bits choose it.
    """
    label_bits(order, 4)
    if not 1 <= rings <= order // 2 or rings & (rings - 1):
        raise InputError(f"There are {rings} rings. Give a power of two, up to {order // 2}.")
    size = order // rings
    ring, k = np.divmod(np.arange(order), size)
    radii = np.sqrt(-np.log1p(-(ring + 0.5) / rings))
    points = np.empty(order, np.complex128)
    points[gray(ring) * size + gray(k)] = radii * np.exp(2j * np.pi * (k + 0.5) / size)
    return Constellation(points, name=f"gray-apsk-{rings}x{size}")


def spiral(order: int, f: float, *, rays: int | None = None) -> Constellation:
    """Return points t exp(jt) on a spiral, further apart outwards as `f` grows (Ugolini et al.).

        t^2 = a^2 f / 2 + sqrt(a^4 f^2 / 4 + a^2),  a = 4 pi m,  m = 1 ... order

    Labels are Gray along each of `rays` rays and between them.
    """
    t, k = _spiral_angles(order, f), np.arange(order)
    rays = spiral_rays(order, f) if rays is None else rays
    if not 1 <= rays <= order or rays & (rays - 1):
        raise InputError(f"There are {rays} rays. Give a power of two, up to {order}.")
    points = np.empty(order, np.complex128)
    points[gray(k // rays) * rays + gray(k % rays)] = t * np.exp(1j * t)
    return Constellation(points, name=f"spiral-{order}-f{f:.3g}")


def spiral_rays(order: int, f: float) -> int:
    """Return the power of two nearest to the number of points in a typical lap of the spiral."""
    in_a_lap = 2 * np.pi / np.median(np.diff(_spiral_angles(order, f)))
    return min(1 << max(int(np.rint(np.log2(in_a_lap))), 0), order)


def _spiral_angles(order: int, f: float) -> Reals:
    label_bits(order, 4)
    if not 0 <= f <= 100:
        raise InputError(f"The spiral's f is {f:g}. Give one from 0 to 100, such as 0.00413.")
    a = 4 * np.pi * np.arange(1, order + 1)
    angles: Reals = np.sqrt(a**2 * f / 2 + np.hypot(a**2 * f / 2, a))
    return angles
