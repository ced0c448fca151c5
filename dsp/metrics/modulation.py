"""Modulation quality, summed piece by piece."""

import math

import numpy as np

from ..arrays import IQ, Reals, power

MODULATION_KEYS = (
    "mer_db",
    "evm_rms_pct",
    "evm_peak_pct",
    "evm_rms_outer_pct",
    "evm_peak_outer_pct",
    "magnitude_error_pct",
    "phase_error_deg",
    "iq_offset_db",
    "gain_imbalance_db",
    "quadrature_error_deg",
)


class ModulationTally:
    """Sums over received symbols y and their references s, with e = y - s.

    MER is sum |s|^2 / sum |e|^2. EVM is the RMS or peak of |e| over the RMS of s, or over the
    constellation's outermost point. The IQ errors come from the least-squares fit
    y = gI Re s + j gQ exp(j theta) Im s + c.
    """

    def __init__(self, peak_power: float) -> None:
        self.count = 0
        self._peak_power = peak_power
        self._signal = self._error = self._worst = self._radial = self._angular = 0.0
        self._with_angle, self._removed = 0, 0j
        self._gram, self._pull = np.zeros((3, 3)), np.zeros(3, np.complex128)

    def add(self, symbols: IQ, references: IQ, removed_offset: complex = 0j) -> Reals:
        """Count a piece, and return its |e|^2. `removed_offset` was already taken from y."""
        error, energy = symbols - references, power(references)
        squared = power(error)
        self.count += symbols.size
        self._signal += float(energy.sum(dtype=np.float64))
        self._error += float(squared.sum(dtype=np.float64))
        self._worst = max(self._worst, float(squared.max()))
        self._radial += _sum_of_squares(np.sqrt(power(symbols)) - np.sqrt(energy))
        has_angle = energy > 1e-6
        self._angular += _sum_of_squares(np.angle(symbols * references.conj()) * has_angle)
        self._with_angle += int(np.count_nonzero(has_angle))
        basis = np.stack([references.real, references.imag, np.ones_like(energy)])
        self._gram += basis @ basis.T
        self._pull += basis @ error.real + 1j * (basis @ error.imag)
        self._removed += removed_offset * symbols.size
        return squared

    def figures(self) -> dict[str, float | None]:
        """Return the figures of MODULATION_KEYS. Points on one line have no imbalance."""
        signal, error = self._signal / self.count, max(self._error / self.count, 1e-20)
        moves = np.linalg.lstsq(self._gram, self._pull, rcond=1e-4)[0]
        axis_i, axis_q, offset = 1 + moves[0], 1j + moves[1], moves[2] + self._removed / self.count
        spreads = np.linalg.eigvalsh(self._gram[:2, :2])
        planar = spreads[0] > 0.01 * spreads[1]
        values = (
            10 * math.log10(signal / error),
            100 * math.sqrt(error / signal),
            100 * math.sqrt(self._worst / signal),
            100 * math.sqrt(error / self._peak_power),
            100 * math.sqrt(self._worst / self._peak_power),
            100 * math.sqrt(self._radial / self._signal),
            math.degrees(math.sqrt(self._angular / max(self._with_angle, 1))),
            10 * math.log10(max(abs(offset) ** 2, 1e-20) / (signal + error)),
            20 * math.log10(abs(axis_i / axis_q)) if planar else None,
            math.degrees(np.angle(axis_q / axis_i / 1j)) if planar else None,
        )
        return dict(zip(MODULATION_KEYS, values, strict=True))


def _sum_of_squares(values: Reals) -> float:
    return float(np.square(values).sum(dtype=np.float64))
