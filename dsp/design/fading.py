"""Points for wavelet-coded symbols in Rayleigh fading (Santos, Gurjão and de Assis)."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import IQ, Reals, power
from ..constellations import Constellation
from ..constellations.bounds import pair_errors
from ..fec.wavelet import WaveletCode
from ..metrics.information import noise_variance
from .search import Progress, check_effort, choose, each, least

DESIGN_EBN0_DB = {"ser": 4.0, "value-error": 15.0}
_CIRCLE = np.exp(1j * np.radians(np.arange(0, 360, 3)))
_LEAST_PAIRS, _MOST_PAIRS = 3000, 10_000


def wavelet(
    genus: int,
    ebn0_db: float | None = None,
    *,
    objective: str = "ser",
    restarts: int = 3,
    seed: int = 1,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Constellation:
    """Return a wavelet code's points by rising value, at zero mean and unit energy.

    "ser" is the paper's union bound on symbol errors, by default at 4 dB. "value-error" weighs
    each error by the square of the change in value, which is what the decoder suffers, by default
    at 15 dB. Opposite values are mirror images.

    Each restart is the paper's pairwise search from PSK, with the pairs in another order.
    """
    code = WaveletCode(genus)
    objective = choose("objective", objective, tuple(DESIGN_EBN0_DB))
    ebn0_db = DESIGN_EBN0_DB[objective] if ebn0_db is None else ebn0_db
    steps = (code.values[:, None] - code.values).astype(float)
    weights = steps**2 if objective == "value-error" else np.abs(np.sign(steps))
    problem = _Problem(code.probabilities, weights, noise_variance(ebn0_db, "Eb/N0"))
    check_effort(restarts, 5.0)
    half = least(each(partial(_pairwise, problem, seed), range(restarts), executor, progress))
    # A value and its opposite can trade places at no cost in symbol errors, but not in bit errors.
    flips = (np.arange(1 << half.size)[:, None] >> np.arange(half.size)) & 1
    trials = np.where(flips, half.conj(), half)
    costs = replace(problem, weights=steps**2).cost(trials)
    points = problem.whole(least(zip(costs, trials, strict=True)))
    return code.constellation(points, name=f"wavelet-2x{2 * genus}-{objective}-{ebn0_db:g}db")


def wavelet_psk(genus: int, *, centred: bool = False) -> Constellation:
    """Return even PSK with the values in order round the circle, moved to zero mean or not."""
    code = WaveletCode(genus)
    size = code.values.size
    points = np.exp(2j * np.pi * (np.arange(size) - size // 2) / size)
    mean = code.probabilities @ points
    return code.constellation(points - centred * mean, name=f"{size}psk" + "-centred" * centred)


@dataclass(frozen=True)
class _Problem:
    """Its methods take the points of value 0 and above, for any number of candidates."""

    priors: Reals
    weights: Reals
    n0: float

    def whole(self, half: IQ) -> IQ:
        points = np.concatenate([half[..., :0:-1].conj(), half[..., :1].real, half[..., 1:]], -1)
        points -= (points @ self.priors)[..., None]
        unit: IQ = points / np.sqrt(power(points) @ self.priors)[..., None]
        return unit

    def cost(self, half: IQ) -> Reals:
        points, logs = self.whole(half), np.log(self.priors)
        errors = pair_errors(
            points[..., None], points[..., None, :], logs[:, None] - logs, self.n0, fading=True
        )
        bound: Reals = (errors * self.weights).sum(axis=-1) @ self.priors
        return np.log(bound)


def _pairwise(problem: _Problem, seed: int, index: int) -> tuple[float, IQ]:
    """Turn two points about their centre of mass, which keeps both the mean and the energy."""
    rng, middle, checked = np.random.default_rng([seed, index]), problem.priors.size // 2, np.inf
    priors = problem.priors[middle:]
    half = problem.whole(np.exp(2j * np.pi * np.arange(middle + 1) / problem.priors.size))[middle:]
    for step in range(1, _MOST_PAIRS + 1):
        # The paper pairs positive values only, which leaves the likeliest point where it began.
        pair = rng.choice(half.size, 2, replace=False)
        centre = np.average(half[pair], weights=priors[pair])
        # Every second search is ever finer, or it would end 3 degrees short of the optimum.
        turns = _CIRCLE if step % 2 else np.exp(1j * np.angle(_CIRCLE) / 60)
        trials = np.tile(half, (turns.size, 1))
        trials[:, pair] = centre + turns[:, None] * (half[pair] - centre)
        costs = problem.cost(trials)
        half = problem.whole(trials[costs.argmin()])[middle:]
        if step % 100 == 0:
            if step >= _LEAST_PAIRS and checked - costs.min() < 1e-10:
                break
            checked = costs.min()
    return float(costs.min()), half
