"""Constellations that follow from a formula."""

import numpy as np

from ..arrays import Ints
from ..errors import InputError
from .constellation import Constellation


def gray(index: Ints) -> Ints:
    """Return the reflected Gray code of each index."""
    return index ^ (index >> 1)


def label_bits(order: int, least: int = 2) -> int:
    """Return log2 of an order, refusing one that is no power of two or under `least`."""
    if order < least or order & (order - 1):
        raise InputError(f"The order is {order}. Give a power of two, {least} or more.")
    return order.bit_length() - 1


def psk(order: int) -> Constellation:
    """Return Gray PSK with label 0 at 0 degrees, running anticlockwise."""
    return two_radii(order, 1.0, name="bpsk" if order == 2 else f"{order}psk")


def two_radii(order: int, z: float, *, name: str = "") -> Constellation:
    """Return Gray PSK with every second point's power multiplied by `z` (Guimarães)."""
    label_bits(order)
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
