"""What the designers share: restarts on an executor, and the limits on a request."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import cache
from typing import TypeVar

import numpy as np
from scipy.spatial.distance import pdist

from ..arrays import IQ, Ints
from ..constellations.families import label_bits
from ..errors import InputError

Progress = Callable[[int, int], object]  # told the tasks done, and their number
MAX_ORDER = 256
MAX_RESTARTS = 1000
_MAX_SECONDS = 3600.0

_In = TypeVar("_In")
_Out = TypeVar("_Out")


def each(
    task: Callable[[_In], _Out],
    items: Iterable[_In],
    executor: Executor | None,
    progress: Progress | None,
    *,
    done: int = 0,
    total: int = 0,
) -> list[_Out]:
    """Return the task's result for each item, in order, wherever the work is done.

    `done` and `total` place these tasks in the progress of a longer job.
    """
    work, results = list(items), list[_Out]()
    if progress:
        progress(done, total or len(work))
    for result in (executor.map if executor else map)(task, work):
        results.append(result)
        if progress:
            progress(done + len(results), total or len(work))
    return results


def least(results: Iterable[tuple[float, _Out]]) -> _Out:
    """Return what has the lowest cost. Of costs equal but for rounding, the first wins."""
    return min(results, key=lambda result: float(f"{result[0]:.9e}"))[1]


def check_order(order: int, least: int = 4) -> int:
    """Return the bits in a label, refusing an order that cannot be searched."""
    bits = label_bits(order, least, 1 << 62)
    if order > MAX_ORDER:
        raise InputError(
            f"A search over {order} points is too large to finish. Give {MAX_ORDER} or fewer."
        )
    return bits


def check_effort(restarts: int, seconds_each: float) -> None:
    """Refuse a count of restarts that is none, or that would take hours."""
    if not 1 <= restarts <= MAX_RESTARTS:
        raise InputError(f"There are {restarts} restarts. Give 1 to {MAX_RESTARTS}.")
    if restarts * seconds_each > _MAX_SECONDS:
        raise InputError(
            f"This design is too large to finish: about {restarts * seconds_each / 3600:.2g} hours "
            "of computing. Ask for fewer restarts, steps or points."
        )


def choose(name: str, value: str, known: tuple[str, ...]) -> str:
    """Return one of a few words, in any letter case."""
    if (word := value.strip().lower()) not in known:
        raise InputError(f"There is no {name} {value!r:.40}. Choose {' or '.join(known)}.")
    return word


def crowding(points: IQ) -> tuple[float, IQ]:
    """Return a cost that grows as pairs come within a sixth of their usual gap, and its gradient.

    At a low SNR the information is highest with some points merged, and no receiver can tell
    merged points apart.
    """
    xy, gap = points.view(np.float64).reshape(-1, 2), 0.3 / points.size**0.5
    distances, slope = pdist(xy), np.zeros_like(points)
    close = np.flatnonzero(distances < gap)
    if not close.size:
        return 0.0, slope
    a, b = (side[close] for side in _pairs(points.size))
    short = 1 - distances[close] / gap
    push = (points[a] - points[b]) * (short / (distances[close] + 1e-12) * (2 / gap))
    np.add.at(slope, a, -push)
    np.add.at(slope, b, push)
    return float(short @ short) / points.size, slope / points.size


@cache
def _pairs(order: int) -> tuple[Ints, ...]:
    return np.triu_indices(order, 1)
