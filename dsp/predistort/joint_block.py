"""Block predistortion of several carriers: all their symbols are moved together.

    loss = mean over carriers of (target SINR / SINR) ^ p,  to the power 1 / p

The p-norm is a smooth maximum, so the carrier with the least margin leads. Where there is a code,
the SINR weighs each error by the information that it loses.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..arrays import IQ, Ints, mean_power
from ..constellations import Constellation
from ..decibels import from_db, to_db
from ..errors import InputError
from ..numerics.optimizers import minimise
from ..quantities import with_prefix
from ..receive.equalize.data_aided import DataAidedReceiver, Equalised, total_power
from ..transmit.carriers import CarrierSlot
from ..twin.plain import positive, undamaged
from ..waveform import Waveform
from .block import labels_digest, solved_from_dict, solved_to_dict
from .error_weights import ErrorWeights
from .link_gradient import LinesLink, Link
from .static import read_constellation

STEPS = 300
_NORM = 24  # tuned on three carriers through a tube: they end within 0.1 dB of each other
_SAME = 1e-6  # error power under which a waveform's symbols are a constellation's points


@dataclass(frozen=True, eq=False)
class CarrierAim:
    """One carrier, the Es/N0 that it is designed for, and the noise in its symbol rate there."""

    slot: CarrierSlot
    constellation: Constellation
    esn0_db: float
    n0: float = 0.0

    @cached_property
    def weights(self) -> ErrorWeights:
        return ErrorWeights.of(self.constellation, self.esn0_db)

    def to_dict(self) -> dict[str, Any]:
        points = {"constellation": self.constellation.to_dict()}
        return asdict(self.slot) | points | {"esn0_db": self.esn0_db, "n0": self.n0}

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "CarrierAim":
        sizes = (positive(plain[key]) for key in ("symbol_rate_hz", "rolloff", "power_share"))
        slot = CarrierSlot(float(plain["offset_hz"]), *sizes)
        if not (abs(slot.offset_hz) < 1e13 and slot.rolloff <= 1 and abs(plain["esn0_db"]) < 200):
            raise ValueError("a carrier's offset, roll-off or Es/N0 is out of range")
        points = read_constellation(plain["constellation"])
        return cls(slot, points, float(plain["esn0_db"]), positive(plain["n0"]))


class CarriersLink(LinesLink):
    """Carriers through one twin, in a loop of `duration_s`. Their symbols stand end to end.

    `link` counts its `sps` by the first carrier. Each carrier keeps its share of the input.
    """

    def __init__(self, link: Link, aims: Sequence[CarrierAim], duration_s: float) -> None:
        self.aims, slots = aims, [aim.slot for aim in aims]
        self.bands = [DataAidedReceiver(s.count(duration_s), s.rolloff, link.taps) for s in slots]
        filled = [slot.line(duration_s) + slot.bins(duration_s) for slot in slots]
        first, last = min(bins[0] for bins in filled), max(bins[-1] for bins in filled)
        self._places = [slice(bins[0] - first, bins[-1] - first + 1) for bins in filled]
        self._starts = np.cumsum([band.count for band in self.bands])[:-1]
        pulse = np.zeros(last - first + 1)
        for band, place in zip(self.bands, self._places, strict=True):
            pulse[place] += band.pulse
        symbols = slots[0].symbol_rate_hz * duration_s
        super().__init__(link, np.arange(first, last + 1), pulse, symbols, 3 * pulse.size)

    def shaped(self, sent: IQ) -> IQ:
        lines = np.zeros(self.bins.size, np.complex128)
        for aim, band, place, own in self._each(sent):
            scale = math.sqrt(aim.slot.power_share / mean_power(own))
            lines[place] += band.lines(own) * band.pulse * scale
        return lines

    def _each(self, symbols: IQ) -> Iterator[tuple[CarrierAim, DataAidedReceiver, slice, IQ]]:
        parts = np.split(symbols, self._starts)
        return zip(self.aims, self.bands, self._places, parts, strict=True)

    def symbols_in(self, loop: IQ) -> list[IQ]:
        """Return each carrier's symbols in an undistorted loop."""
        lines = self.lines(loop)
        return [
            band.period(lines[place] * band.pulse) / math.sqrt(aim.slot.power_share)
            for aim, band, place in zip(self.aims, self.bands, self._places, strict=True)
        ]

    def received(self, output: IQ, labels: Sequence[Ints]) -> list[Equalised]:
        """Return what each carrier's receiver makes of an output's lines."""
        each = zip(self.aims, self.bands, self._places, labels, strict=True)
        return [
            band.equalise(output[place], aim.constellation.points[own], aim.n0)
            for aim, band, place, own in each
        ]

    def judge(self, output: IQ, labels: Sequence[Ints]) -> tuple[float, IQ]:
        """Return the loss of an output's lines, and its derivative by each of them."""
        received, costs, slopes = self.received(output, labels), [], []
        # The strictest carrier keeps the scale for which the penalties on peaks were tuned.
        strictest_db = max(aim.esn0_db for aim in self.aims)
        for aim, got, own in zip(self.aims, received, labels, strict=True):
            cost, slope = _weighted_error(aim.weights, got, own)
            target = from_db(aim.esn0_db - strictest_db)
            costs.append(target * cost)
            slopes.append(target * slope)
        loss = max(costs) * float(np.mean((np.array(costs) / max(costs)) ** _NORM)) ** (1 / _NORM)
        by_output = np.zeros_like(output)
        for cost, slope, got, band, place in zip(
            costs, slopes, received, self.bands, self._places, strict=True
        ):
            weight = (cost / loss) ** (_NORM - 1) / len(costs)
            by_output[place] += weight * band.lines(slope) * got.response.conj()
        return loss, by_output

    def cost(self, sent: IQ, labels: Sequence[Ints]) -> tuple[float, IQ]:
        """Return the loss, and its derivative by each symbol that is sent."""
        passed = self.backward(self.shaped(sent), lambda output: self.judge(output, labels))
        slopes = []
        for aim, band, place, own in self._each(sent):
            scale = passed.scale * math.sqrt(aim.slot.power_share / mean_power(own))
            slope = band.period(passed.by_line[place] * band.pulse) * (scale / band.count)
            slopes.append(slope - own * (np.vdot(own, slope).real / np.vdot(own, own).real))
        return passed.judged + passed.penalty, np.concatenate(slopes)

    def solve(self, labels: Sequence[Ints], start: IQ, *, steps: int = STEPS) -> IQ:
        """Return the symbols to send, so that each carrier's labels arrive."""
        first = 0.03 * math.sqrt(start.size)
        return minimise(lambda sent: self.cost(sent, labels), start, steps=steps, first=first)


def _weighted_error(weights: ErrorWeights, got: Equalised, labels: Ints) -> tuple[float, IQ]:
    """Return the cost of error and noise, and its derivative by the equaliser's output.

    The receiver's complex gain follows that output. Its taps are near their best, so they are held.
    """
    symbols, wanted = got.symbols, got.wanted
    cost, slope = weights.cost(symbols - wanted, labels)
    by_gain = np.vdot(symbols, slope) / symbols.size + 2 * got.noise_variance
    slope = (slope - wanted * (by_gain / mean_power(wanted))) / got.gain
    return max(cost + got.noise_variance, 1e-12), slope


def with_noise(
    link: Link, aims: Sequence[CarrierAim], duration_s: float, wanted: IQ
) -> tuple[CarrierAim, ...]:
    """Return the aims, with the noise that gives each one's share of the output its Es/N0."""
    output = total_power(CarriersLink(link, aims, duration_s).output(wanted))
    return tuple(replace(a, n0=output * a.slot.power_share * from_db(-a.esn0_db)) for a in aims)


@dataclass(frozen=True, eq=False)
class JointBlockPredistorter:
    """Reads the symbols in a loop of its carriers, and solves for those to send in their place.

    `solved` is the digest of one loop's labels and its symbols, as refined from captures.
    """

    method: ClassVar[str] = "joint-block"
    aims: tuple[CarrierAim, ...]
    link: Link
    input_dbm: float
    solved: tuple[str, IQ] | None = None

    def __call__(self, waveform: Waveform, /) -> Waveform:
        """Return the loop to send in place of this one."""
        chain, labels = self._chain(waveform), self.labels_in(waveform)
        if self.solved and self.solved[0] == labels_digest(np.concatenate(labels)):
            sent = self.solved[1]
        else:
            points = [a.constellation.points[own] for a, own in zip(self.aims, labels, strict=True)]
            sent = chain.solve(labels, np.concatenate(points))
        samples = chain.period(chain.shaped(sent), waveform.samples.size)
        return Waveform(samples.astype(np.complex64), waveform.sample_rate_hz)

    def _chain(self, waveform: Waveform) -> CarriersLink:
        duration_s, slots = waveform.samples.size / waveform.sample_rate_hz, self._slots
        reach_hz = max(abs(edge) for slot in slots for edge in slot.edges_hz)
        fits = 2 * reach_hz <= waveform.sample_rate_hz * (1 + 1e-9)
        if not fits or min(slot.count(duration_s) for slot in slots) < self.link.taps:
            raise self._mismatch()
        return CarriersLink(self.link, self.aims, duration_s)

    @property
    def _slots(self) -> list[CarrierSlot]:
        return [aim.slot for aim in self.aims]

    def labels_in(self, waveform: Waveform) -> list[Ints]:
        """Return each carrier's data, or refuse a loop of other carriers."""
        found = []
        carried = self._chain(waveform).symbols_in(waveform.samples)
        for aim, symbols in zip(self.aims, carried, strict=True):
            found.append(aim.constellation.nearest(symbols))
            if not mean_power(symbols - aim.constellation.points[found[-1]]) < _SAME:
                raise self._mismatch()
        return found

    def _mismatch(self) -> InputError:
        strongest = max(slot.power_share for slot in self._slots)
        named = [
            f"{aim.constellation.name} at {with_prefix(slot.offset_hz)}, "
            f"{with_prefix(slot.symbol_rate_hz, 'Bd')}, roll-off {slot.rolloff:g}, "
            f"{to_db(slot.power_share / strongest):.3g} dB"
            for aim, slot in zip(self.aims, self._slots, strict=True)
        ]
        return InputError(
            f"It was trained for other carriers ({'; '.join(named):.400}). Send those, or train it "
            "again."
        )

    def remembering(self, labels: Sequence[Ints], sent: IQ) -> "JointBlockPredistorter":
        """Return the predistorter that sends exactly this for these labels."""
        return replace(self, solved=(labels_digest(np.concatenate(labels)), sent))

    def to_dict(self) -> dict[str, Any]:
        """Return the predistorter as plain values, with every digit."""
        return {
            "method": self.method,
            "carriers": [aim.to_dict() for aim in self.aims],
            "input_dbm": self.input_dbm,
            "link": self.link.to_dict(),
            "solved": solved_to_dict(self.solved),
        }

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "JointBlockPredistorter":
        """Undo `to_dict`."""
        with undamaged("Train it again."):
            first, *others = map(CarrierAim.from_dict, plain["carriers"])
            return cls(
                (first, *others),
                Link.from_dict(plain["link"]),
                float(plain["input_dbm"]),
                solved_from_dict(plain["solved"]),
            )
