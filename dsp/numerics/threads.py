"""Sharing one long array job among threads. The result does not depend on their number."""

import os
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Protocol, runtime_checkable

import numpy as np


def thread_count(samples: int) -> int:
    """Return how many threads pay their way on this much work."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(samples >> 18, cores or 1, 4), 1)


def share_out(work: Callable[[range], object], steps: range, threads: int) -> None:
    """Call `work` on each thread's own stretch of the steps."""
    if threads == 1:
        work(steps)
        return
    cuts = [len(steps) * n // threads for n in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work, steps[cuts[n] : cuts[n + 1]]) for n in range(1, threads)]
        work(steps[: cuts[1]])
        for other in others:
            other.result()


def keep_freed_memory() -> None:
    """Let the arrays of one piece of a long job take the place of the last one's.

    glibc hands large blocks back to the system, whose fresh pages are slow, until it has once freed
    a block as large as this one. Elsewhere this does nothing.
    """
    np.empty(30 << 20, np.uint8)


@runtime_checkable
class _Wide(Protocol):
    width: int


def width(pool: Executor | None) -> int:
    """Return how many tasks an executor runs at once. Ours say; any other counts as one."""
    return pool.width if isinstance(pool, _Wide) else 1
