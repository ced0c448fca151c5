"""The least-squares fit of a frame's T/2-spaced equaliser, by the covariance method (Makhoul).

    R[i, j] = sum over the chosen symbols k of conj(x[2k + i]) x[2k + j],    R step = p

R[i + 2, j + 2] is R[i, j] but for one term at each end of a run of chosen symbols. So two columns
give all of R, exactly.
"""

import numpy as np

from ..arrays import IQ, Ints, Reals, as_complex64
from ..numerics import simd as v
from ..numerics.kernels import kernel
from ..numerics.simd import WIDTH
from ..numerics.smoothing import derotated
from ..receive.equalize.least_squares import EqualizerInput

REACH = 20  # of the equaliser on each side, in half symbols; tuned on simulated echoes
PLAIN = np.eye(2 * REACH + 1, dtype=np.complex64)[REACH]

_RIDGE = 1e-5  # of each tap's input power
_RUN = 1024  # symbols that are summed in single precision


class TrainingRows:
    """The symbols of a frame that taps are fitted on. A few long runs of them cost least."""

    def __init__(self, rows: Ints) -> None:
        self.rows = rows
        breaks = np.flatnonzero(np.diff(rows) > 1)
        firsts, stops = rows[np.r_[0, breaks + 1]], rows[np.r_[breaks, -1]] + 1
        reached = np.zeros(stops[-1] + REACH, bool)
        for first, stop in zip(firsts, stops, strict=True):
            reached[first : stop + REACH] = True
        # Only the samples that the taps reach are gathered, and the rows have new places there.
        self._samples = np.flatnonzero(np.repeat(reached, 2))[:-1]
        self._places = (np.cumsum(reached) - 1)[rows]
        ends = np.r_[self._places[np.r_[0, breaks + 1]], self._places[np.r_[breaks, -1]] + 1]
        self._end_windows = 2 * ends[:, None] + np.arange(PLAIN.size - 2)
        self._end_signs = np.repeat([-1.0, 1.0], firsts.size)[:, None]

    def fitted(self, samples: IQ, taps: IQ, errors: IQ, carrier: IQ, hold: float = 0) -> IQ:
        """Return the taps that take out most of these errors, which `taps` left in the rows.

        `carrier` is its phasor at each row. `hold` pulls toward the plain filter.
        """
        near, count = samples.take(self._samples), self.rows.size
        window = EqualizerInput(near[None], REACH)
        spread = np.zeros(window.count, np.complex64)

        def correlation(values: IQ) -> IQ:
            spread[self._places] = values
            return window.cross(spread, REACH).ravel()

        matrix = np.empty((PLAIN.size, PLAIN.size), np.complex128)
        for column in 0, 1:
            matrix[:, column] = correlation(near.take(2 * self._places + column))
        matrix[:2, 2:] = matrix[2:, :2].conj().T
        ends = near[self._end_windows].astype(np.complex128)
        change = (ends * self._end_signs).conj().T @ ends
        for row in range(PLAIN.size - 2):
            matrix[row + 2, 2:] = matrix[row, :-2] + change[row]
        # The carrier's leak is taken out of the input, or the taps would put a notch on it.
        leak = correlation(carrier) / count
        matrix -= count * np.outer(leak, leak.conj())
        pull = correlation(errors) - leak * np.vdot(carrier, errors)
        # The ridge pulls toward the plain filter, so taps outside the band cannot creep away.
        ridge = (_RIDGE + hold) * count
        pull += ridge * (PLAIN * taps[REACH] - taps)
        step = np.linalg.solve(matrix + ridge * np.eye(PLAIN.size), pull)
        return (taps + step).astype(np.complex64)


def against_sent(received: IQ, phases: Reals, sent: IQ, leak: IQ) -> tuple[IQ, float]:
    """Return the symbols without these phases and at the scale of `sent`, and their error power.

    `leak` is what a carrier's leak becomes in each symbol that counts, of size 1, and 0 in the
    others. That leak is no part of the error.
    """
    if not received.size == sent.size == leak.size:
        raise ValueError("Give one value of each for every symbol.")
    symbols = derotated(received, phases)
    return symbols, _scale_and_compare(symbols, as_complex64(sent), as_complex64(leak))


@kernel
def _scale_and_compare(symbols: IQ, sent: IQ, leak: IQ) -> float:
    match = own_leak = sent_leak = 0j
    energy = count = error = 0.0
    for start in range(0, symbols.size, _RUN):
        mi = mq = oi = oq = si = sq = energies = counts = v.lanes(0)
        for k in range(start, min(start + _RUN, symbols.size), WIDTH):
            symbol, (i, q), (x, y) = v.load_iq(symbols, k), v.load_iq(sent, k), v.load_iq(leak, k)
            counted = v.if_less(0.5, x * x + y * y, 1, 0)
            a, b = v.product(symbol, (i * counted, 0 - q * counted))
            c, d = v.product(symbol, (x, 0 - y))
            e, f = v.product((i, q), (x, 0 - y))
            mi, mq, oi, oq, si, sq = mi + a, mq + b, oi + c, oq + d, si + e, sq + f
            energies, counts = energies + (i * i + q * q) * counted, counts + counted
        match += complex(v.total(mi), v.total(mq))
        own_leak += complex(v.total(oi), v.total(oq))
        sent_leak += complex(v.total(si), v.total(sq))
        energy, count = energy + v.total(energies), count + v.total(counts)
    scale = match.conjugate() * (energy / (match.real**2 + match.imag**2 + 1e-60))
    size = (own_leak * scale - sent_leak) * (1 / count)
    scales, sizes = (
        (v.lanes(scale.real), v.lanes(scale.imag)),
        (v.lanes(size.real), v.lanes(size.imag)),
    )
    for start in range(0, symbols.size, _RUN):
        errors = v.lanes(0)
        for k in range(start, min(start + _RUN, symbols.size), WIDTH):
            a, b = v.product(v.load_iq(symbols, k), scales)
            v.store_iq(symbols, k, a, b)
            (i, q), (x, y) = v.load_iq(sent, k), v.load_iq(leak, k)
            c, d = v.product((x, y), sizes)
            a, b = a - i - c, b - q - d
            errors += v.if_less(0.5, x * x + y * y, a * a + b * b, 0)
        error += v.total(errors)
    return error / count
