"""Frame synchronisation by non-coherent correlation with every PL header (EN 302 307-1, 5.5.2).

    score = max over PLS and f of |sum of y[k] conj(h[k]) exp(-2j pi f k)|^2 / sum of |y[k]|^2

Frequencies are in cycles a symbol.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..arrays import IQ, Ints, Reals, power
from ..decibels import to_db
from ..numerics.smoothing import cis
from .plframe import SLOT, START, FrameLayout, Framing, headers

# Tuned near each MODCOD's threshold. A true header scores 39 at -1.2 dB, and 90 without noise.
SURE = 27.0  # derived: chance reaches this less than once in 1e9 symbols
LIKELY = 14.0  # enough where the frame before or after says that a header is due

_FREQUENCIES = np.linspace(-0.03, 0.03, 25)
_DUE_STEPS, _FINE_STEPS = np.linspace(-0.004, 0.004, 5), np.linspace(-0.003, 0.003, 121)
CHUNK = 8192
_MOST_CANDIDATES, _BATCH = 192, 16  # in a chunk; scored together
_LEAST_METRIC = 6.5  # of the quick search, for a place to be scored
_NOISE_SCORE = 1.5  # what noise and the search add to a score


@dataclass(frozen=True)
class PlHeader:
    """A header: its first symbol, the value that it signals, and how well it matched.

    `layout` is the frame that it announces, or None for a kind that is not supported.
    """

    at: int
    pls: int
    frequency: float
    score: float
    layout: FrameLayout | None

    @property
    def esn0_db(self) -> float:
        """Es/N0 as the header alone shows it, to about 0.7 dB."""
        return to_db(max(self.score - _NOISE_SCORE, 1e-3) / max(SLOT - self.score, 1e-4))


def read_headers(
    symbols: IQ, places: Ints, framing: Framing, frequencies: Reals = _FREQUENCIES
) -> list[PlHeader]:
    """Return the header that fits best at each place."""
    if not len(places):
        return []
    windows = symbols[places[:, None] + np.arange(SLOT)]
    turns = cis(-2 * np.pi * frequencies[:, None] * np.arange(SLOT))
    turned = (windows[:, None] * turns).reshape(-1, SLOT)
    scores = power(turned.conj() @ headers().T).reshape(len(places), -1)
    best = scores.argmax(axis=1)
    shares = scores[np.arange(len(places)), best] / (power(windows).sum(axis=1) + 1e-20)
    return [
        PlHeader(int(at), int(pls), float(frequency), float(share), framing.layouts.get(pls))
        for at, pls, frequency, share in zip(
            places, best % 256, frequencies[best // 256], shares, strict=True
        )
    ]


def refine_frequency(symbols: IQ, header: PlHeader) -> PlHeader:
    """Return the header with its frequency and score taken between the steps of the search."""
    tone = symbols[header.at : header.at + SLOT] * headers()[header.pls].conj()
    near = header.frequency + _FINE_STEPS
    fits = power(_fine_turns() @ (tone * np.exp(-2j * np.pi * header.frequency * np.arange(SLOT))))
    score = fits.max() / (power(tone).sum(dtype=np.float64) + 1e-20)
    return replace(header, frequency=float(near[fits.argmax()]), score=float(score))


@cache
def _fine_turns() -> IQ:
    turns: IQ = np.exp(-2j * np.pi * np.outer(_FINE_STEPS, np.arange(SLOT)))
    return turns


def header_due(symbols: IQ, at: int, frequency: float, framing: Framing) -> PlHeader | None:
    """Return the header at a place where one is expected, if it is there."""
    if at + SLOT > symbols.size:
        return None
    near = frequency + _DUE_STEPS
    header = read_headers(symbols, np.array([at]), framing, near)[0]
    return refine_frequency(symbols, header) if header.layout and header.score >= LIKELY else None


def next_header(symbols: IQ, start: int, framing: Framing) -> PlHeader | None:
    """Return the first header from `start` on, with no knowledge of where or what it is."""
    for first in range(start, symbols.size - SLOT + 1, CHUNK):
        metric = _detection_metric(symbols[first : first + CHUNK + SLOT - 1])
        places = np.sort(np.argsort(metric)[-_MOST_CANDIDATES:])
        places = first + places[metric[places] > _LEAST_METRIC]
        batches = (places[n : n + _BATCH] for n in range(0, places.size, _BATCH))
        found = (header for some in batches for header in read_headers(symbols, some, framing))
        if sure := next((header for header in found if header.score >= SURE), None):
            # An echo, or the header's own correlation to itself, may come just before it.
            near = np.arange(sure.at, min(sure.at + 32, symbols.size - SLOT + 1))
            best = max(read_headers(symbols, near, framing), key=lambda header: header.score)
            return _earliest(symbols, refine_frequency(symbols, best), start, framing)
    return None


def _earliest(symbols: IQ, header: PlHeader, start: int, framing: Framing) -> PlHeader:
    """Step back over frames whose headers were too faint to be found alone."""
    lengths = np.unique([layout.length for layout in framing.layouts.values()])
    while True:
        places = header.at - lengths[header.at - lengths >= start]
        found = read_headers(symbols, places, framing, np.array([header.frequency]))
        fitting = [h for h in found if h.layout and h.at + h.layout.length == header.at]
        fitting = [h for h in fitting if h.score >= LIKELY]
        if not fitting:
            return header
        header = refine_frequency(symbols, max(fitting, key=lambda earlier: earlier.score))


def _detection_metric(symbols: IQ) -> Reals:
    """Score each place by what all headers share: their start, and a code that comes in pairs."""
    count, header = symbols.size - SLOT + 1, headers()[0]

    def match(values: IQ, pattern: IQ) -> Reals:
        energy = np.correlate(power(values), power(pattern))[:count]
        return power(np.correlate(values, pattern)[:count]) / (energy + 1e-20)

    turns = np.exp(2j * np.pi * np.outer([-0.016, 0, 0.016], np.arange(START)))
    starts = [match(symbols, pattern) for pattern in (header[:START] * turns).astype(np.complex64)]
    pairs = header[START + 1 :] * header[START:-1].conj()
    pairs[1::2] = 0
    metric: Reals = np.max(starts, axis=0)
    return metric + match(symbols[START + 1 :] * symbols[START:-1].conj(), pairs)
