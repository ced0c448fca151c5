"""Turn the stream of symbols into figures, holding only sums."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp

from ...arrays import IQ, Ints, Reals, Traces, complex_gain, iq_pairs, power, sums_by
from ...constellations import Constellation
from ...constellations.offset_keying import is_staggered, odd_turn
from ...decibels import to_db
from ...metrics import phase_noise
from ...metrics.error_rates import error_interval
from ...metrics.evm import MODULATION_KEYS, ModulationTally
from ...numerics.smoothing import block_sizes, block_sums, mean_of
from ..detect.llr import bit_information, llrs
from ..detect.reference import UNKNOWN, turns_of
from ..detect.reference_sync import Matched, Matcher
from ..detect.slicer import nearest, slicer_for
from ..equalize.data_aided import data_aided_refit

DETECTORS = ("nearest", "phase-noise")
SCORE_KEYS = (
    *MODULATION_KEYS,
    *("evm_reference", "evm_rms_unequalized_pct", "mer_unequalized_db", "information_bits"),
    *("pattern_found", "mirrored", "slips", "ber", "ber_low", "ber_high", "bit_errors", "bits"),
    *("ser", "ser_low", "ser_high", "symbol_errors", "detector", "phase_variance"),
)
_BINS = 192
_NEAR_BOUNDARY = 0.1  # of the distance between two points
_MOST_DRAWN = 1 << 20
_MOST_DEMAPPED = 1 << 21  # symbols times points, in the first piece; an eighth of that in others
_VARIANCE_STARTS = (0.01, 0.003), (0.003, 0.1)  # of noise and phase; tuned on white phase noise


class Score:
    """Figures over all pieces, against the known data where it is found and decisions elsewhere."""

    def __init__(
        self, constellation: Constellation, matcher: Matcher | None, detector: str
    ) -> None:
        self.constellation, self._detector = constellation, detector
        self._variances: tuple[float, float] | None = None  # of the noise and of the phase
        self._phase_variance = 0.0
        self._slicer, self.matcher = slicer_for(constellation), matcher
        self.tally = ModulationTally(constellation.peak_power)
        self.order, self.scored, self.unknown = constellation.order, 0, 0
        self.doubtful = 0.0  # the share of the first symbols that lie near a decision boundary
        self._symbol_errors = self._bit_errors = 0
        self._plain_error = self._plain_signal = self._information = self._demapped = 0.0
        self._sums = np.zeros(constellation.order, np.complex128)
        self._counts = np.zeros(constellation.order)
        self._extent, self._density = 0.0, np.zeros(_BINS * _BINS, np.int64)
        self._history: list[Reals] = []
        self._first: Traces = {}

    def add(self, symbols: IQ, plain: IQ, leak: complex) -> Reals:
        """Count a piece of equalised symbols, and the same unequalised; return each one's error."""
        points = self.constellation.points.astype(np.complex64)
        sent = None
        if self.matcher is not None:
            matched = self.matcher.match(symbols, self.tally.count)
            if (alignment := self.matcher.alignment) is not None:
                if alignment.mirrored:
                    symbols, plain, leak = symbols.conj(), plain.conj(), leak.conjugate()
                turn = matched.symbols * symbols.conj()
                turn /= np.abs(turn) + np.float32(1e-30)
                symbols, plain, leak = matched.symbols, plain * turn, leak * complex(turn[0])
                sent = matched
        as_sent, turns = symbols, None
        if odd_turn(self.constellation):
            turns = turns_of(symbols, self.constellation)
            if sent is not None:
                turns = np.where(sent.labels < 0, turns, sent.sent / points.take(sent.labels))
                sent = replace(sent, sent=sent.sent * turns.conj())
            symbols, plain = symbols * turns.conj(), plain * turns.conj()
        labels = self._decide(symbols, sent)
        references = points.take(labels)
        if sent is not None:
            references = np.where(sent.labels == UNKNOWN, references, sent.sent)
            self.unknown += int(np.count_nonzero(sent.labels == UNKNOWN))
            self._count_errors(symbols, labels, sent.labels)
        errors = self.tally.add(as_sent, references if turns is None else references * turns, leak)
        if self.tally.count == symbols.size:
            self.doubtful = _near_a_boundary(symbols[:8192], self.constellation)
        self._add_plain(plain, references)
        self._add_information(symbols, None if sent is None else sent.labels, errors)
        self._draw(symbols, references, errors)
        return errors

    def figures(self) -> dict[str, Any]:
        """Return the figures of SCORE_KEYS."""
        figures: dict[str, Any] = dict.fromkeys(SCORE_KEYS) | self.tally.figures()
        plain = max(self._plain_error / self._plain_signal, 1e-20)
        figures["evm_rms_unequalized_pct"] = 100 * math.sqrt(plain)
        figures["mer_unequalized_db"] = -to_db(plain)
        figures["detector"] = self._detector
        if is_staggered(self.constellation):
            figures["quadrature_error_deg"] = None  # I and Q are not read at the same instant
        if self._variances is not None:
            figures["phase_variance"] = self._phase_variance / self.tally.count
        if self._demapped:
            figures["information_bits"] = self._information / self._demapped
        alignment = None if self.matcher is None else self.matcher.alignment
        figures["evm_reference"] = "known" if alignment else "decided"
        if self.matcher is not None:
            figures["pattern_found"] = alignment is not None
        if self.matcher is not None and alignment is not None:
            figures |= {"mirrored": alignment.mirrored, "slips": self.matcher.slips}
        if self.scored:
            figures |= _rate("ser", self._symbol_errors, self.scored)
            figures["symbol_errors"] = self._symbol_errors
        if self.scored and self.constellation.labelled:
            bits = self.scored * self.constellation.bits
            figures |= _rate("ber", self._bit_errors, bits)
            figures |= {"bit_errors": self._bit_errors, "bits": bits}
        return figures

    def centroids(self) -> IQ | None:
        """Return the mean symbol received for each label sent, NaN for one never sent."""
        if not self.scored:
            return None
        return np.where(self._counts > 0, self._sums / np.maximum(self._counts, 1), np.nan)

    def traces(self) -> Traces:
        """Return the constellation, EVM in time, and the first piece's errors."""
        history = np.concatenate(self._history, axis=1)
        sizes, errors = block_sums(history, math.ceil(history.shape[1] / 400))
        traces = self._first | {
            "constellation.density": self._density.reshape(_BINS, _BINS),
            "constellation.extent": np.array(self._extent),
            "constellation.ideal": self.constellation.points,
            "evm.symbol": np.cumsum(sizes) - sizes / 2,
            "evm.pct": 100 * np.sqrt(errors / sizes),
        }
        if (centroids := self.centroids()) is not None:
            traces["constellation.centroids"] = centroids
        return traces

    def _decide(self, symbols: IQ, sent: Matched | None) -> Ints:
        constellation, labels = self.constellation, nearest(self._slicer, symbols)
        if self._detector == DETECTORS[0]:
            return labels
        if sent is not None and (known := sent.labels != UNKNOWN).any():
            noise, phase = phase_noise.estimate_variances(symbols[known], sent.sent[known])
        else:
            noise, phase = settled_variances(symbols[:8192], constellation)
        self._variances = max(noise, 1e-12), phase
        self._phase_variance += phase * symbols.size
        return phase_noise.decide(symbols, constellation, *self._variances)

    def _count_errors(self, symbols: IQ, labels: Ints, sent: Ints) -> None:
        if not (scored := sent >= 0).all():
            symbols, labels, sent = symbols[scored], labels[scored], sent[scored]
        wrong, order = labels ^ sent, self._counts.size
        self.scored += sent.size
        self._symbol_errors += int(np.count_nonzero(wrong))
        self._bit_errors += int(np.bitwise_count(wrong).sum())
        self._counts += np.bincount(sent, minlength=order)
        self._sums += sums_by(sent, symbols, order)

    def _add_plain(self, plain: IQ, references: IQ) -> None:
        error = plain * (1 / complex_gain(plain, references))
        error -= references
        self._plain_error += float(np.vdot(error, error).real)
        self._plain_error -= abs(mean_of(error)) ** 2 * error.size
        self._plain_signal += float(np.vdot(references, references).real)

    def _add_information(self, symbols: IQ, sent: Ints | None, errors: Reals) -> None:
        constellation = self.constellation
        if not constellation.labelled or constellation.probabilities is not None:
            return
        most = _MOST_DEMAPPED if self.tally.count == symbols.size else _MOST_DEMAPPED // 256
        some = np.arange(0, symbols.size, math.ceil(symbols.size * constellation.order / most))
        bits, variance = None, float(errors.mean())
        if sent is not None and (sent[some] >= 0).any():
            some = some[sent[some] >= 0]
            bits = constellation.bits_from_labels(sent[some])
            if (sent >= 0).all() and self._symbol_errors:
                symbols, variance = data_aided_refit(symbols, constellation.points[sent])
        if self._variances is None:
            bit_llrs = llrs(symbols[some], constellation, max(variance, 1e-12))
        else:
            bit_llrs = phase_noise.llrs(symbols[some], constellation, *self._variances)
        self._information += float(bit_information(bit_llrs, bits).mean()) * symbols.size
        self._demapped += symbols.size

    def _draw(self, symbols: IQ, references: IQ, errors: Reals) -> None:
        if not self._first:
            noise, reach = math.sqrt(errors.mean()), np.abs(references.view(np.float32)).max()
            self._extent = 1.05 * float(reach) + 2.5 * noise + 0.1
            self._first["constellation.sample"] = symbols[:2000].copy()
            self._first["error"] = symbols - references
        if self.tally.count - symbols.size < _MOST_DRAWN:
            cells = np.floor((symbols.view(np.float32) / self._extent + 1) * (_BINS / 2))
            i, q = cells.reshape(-1, 2).T.astype(np.intp)
            inside = (np.minimum(i, q) >= 0) & (np.maximum(i, q) < _BINS)
            self._density += np.bincount((q * _BINS + i)[inside], minlength=_BINS * _BINS)
        block = max(16, errors.size // 200)
        self._history.append(np.stack([block_sizes(errors.size, block), block_sums(errors, block)]))
        if len(self._history) > 64:
            history = np.concatenate(self._history, axis=1)
            edges = np.cumsum(history[0]) // (self.tally.count / 2000)
            self._history = [np.stack([np.bincount(edges.astype(np.intp), row) for row in history])]
            self._history[0] = self._history[0][:, self._history[0][0] > 0]


def settled_variances(symbols: IQ, constellation: Constellation) -> tuple[float, float]:
    """Return the variances of noise and phase that agree with the decisions which they give."""
    tries = []
    for noise, phase in _VARIANCE_STARTS:
        for _ in range(6):
            labels = phase_noise.decide(symbols, constellation, noise, phase)
            noise, phase = phase_noise.estimate_variances(symbols, constellation.points[labels])
            noise = max(noise, 1e-12)
        fits = phase_noise.log_likelihoods(symbols, constellation, noise, phase)
        tries.append((float(logsumexp(fits, axis=1).mean()) - math.log(noise) / 2, noise, phase))
    return max(tries)[1:]


def _near_a_boundary(symbols: IQ, constellation: Constellation) -> float:
    """Return the share of the symbols that lie nearly midway between their two nearest points."""
    points = constellation.points
    distances, labels = KDTree(iq_pairs(points)).query(iq_pairs(symbols), k=2)
    apart = power(points[labels[:, 0]] - points[labels[:, 1]])
    return float(np.mean(np.diff(distances**2)[:, 0] < 2 * _NEAR_BOUNDARY * apart))


def _rate(name: str, errors: int, trials: int) -> dict[str, float]:
    low, high = error_interval(errors, trials)
    return {name: errors / trials, f"{name}_low": low, f"{name}_high": high}
