"""The three ways through a plan's points: in turn, overlapped, and shared among workers."""

import math
import pickle
import tempfile
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...dsp.errors import InputError
from ...dsp.numerics.threads import width
from ...instruments.formats.files import reading
from ...instruments.rig.load import load_rig
from ...instruments.rig.rig import Rig
from ...instruments.settings import SettingsFile
from ...instruments.stopwatch import Stopwatch, doing, start_thread
from ...sequences.core.point import Point, Result
from ...sequences.core.procedure import Pending, Procedure
from ...sequences.core.session import Event, Session
from .plan import Plan, load_plan
from .record import versions
from .workers import one_thread

Keep = Callable[[Result], None]
OnEvent = Callable[[Event], object]
Seconds = dict[str, float]  # by the part of a run that took them
_MOST_IN_TASK = 16
_LAST_ANALYSIS_S = 5.0  # how long a stopped run waits for the point that it has in hand


def in_turn(
    sequence: Procedure,
    points: list[Point],
    rig: Rig,
    keep: Keep,
    on_event: OnEvent = lambda event: None,
    opened: Callable[[], None] = lambda: None,
) -> None:
    """Open the rig and measure. On hardware, each point is analysed while the next is acquired."""
    behind, session = _Behind(), Session(rig, on_event)

    def finish(pending: Pending) -> None:
        with doing("analysis"):
            result = pending()
        keep(result)

    try:
        with rig:
            opened()
            with doing("acquisition"):
                session.read_room_gain(points, sequence.waveform)
            for point in points:
                on_event(Event("begun", point))
                overlaps = rig.about.hardware and sequence.owner(point).overlaps
                behind.wait(0 if overlaps else math.inf)
                with doing("acquisition"):
                    session.go_to(point)
                    pending = sequence.acquire(point, session)
                if point is points[-1]:
                    rig.off()
                behind.wait()
                if overlaps:
                    behind.start(partial(finish, pending))
                else:
                    finish(pending)
    except BaseException:
        with suppress(Exception):  # only now that RF and power are off
            behind.wait(_LAST_ANALYSIS_S)
        raise
    behind.wait()


class _Behind:
    """One task at a time in a thread, which never keeps the program from ending."""

    def __init__(self) -> None:
        self._done, self._errors = threading.Event(), list[BaseException]()
        self._done.set()

    def start(self, task: Callable[[], None]) -> None:
        def work() -> None:
            try:
                task()
            except BaseException as error:
                self._errors.append(error)
            self._done.set()

        self._done.clear()
        start_thread(work)

    def wait(self, seconds: float = math.inf) -> None:
        while seconds > 0 and not self._done.wait(0.1):  # in steps, so that a signal gets through
            seconds -= 0.1
        if self._errors:
            raise self._errors.pop()


@dataclass(frozen=True, eq=False)
class _Shipped(SettingsFile):
    """A plan or rig whose named files travel with it, since a worker may share no disk."""

    contents: dict[str, tuple[str, bytes]] = field(default_factory=dict)

    @classmethod
    def of(cls, file: SettingsFile) -> "_Shipped":
        contents = {}
        for name, path in file.named.items():
            with reading(path) as named:
                contents[name] = (path.name, named.read())
        return cls(file.name, file.text, file.table, file.folder, {}, file.objects, contents)

    def find(self, name: str) -> Path | None:
        if name not in self.contents:
            return None
        own_name, content = self.contents[name]
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        for other, other_content in self.contents.values():
            if Path(other).stem == Path(own_name).stem:  # such as the other half of a SigMF pair
                (folder / other).write_bytes(other_content)
        (folder / own_name).write_bytes(content)
        return folder / own_name


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs to build its own sequence and simulator."""

    name: str
    version: str
    plan: _Shipped
    rig: _Shipped


class _Built(threading.local):
    """What a worker has built for a job. One of Dask's may have several threads."""

    name: str | None = None
    parts: tuple[Plan, Rig, list[Point]]


_built = _Built()


def can_travel(*files: SettingsFile) -> bool:
    """Say whether another process could be given the objects in a plan or rig from Python."""
    objects = [thing for file in files for thing in file.objects.values()]
    try:
        return b"__main__" not in pickle.dumps(objects)  # a worker has another main module
    except Exception:  # pickle passes on whatever an object raises
        return False


def _timed(job: _Job, start: int, stop: int) -> tuple[list[Result], Exception | None, Seconds]:
    """Measure some points on a worker, and add where its time went."""
    with (watch := Stopwatch()).running():
        results, error = _measure(job, start, stop)
    return results, error, {**watch.seconds, "other": watch.other_s}


def _measure(job: _Job, start: int, stop: int) -> tuple[list[Result], Exception | None]:
    """Return the results of some points, as far as they go, and the error that ended them."""
    if job.version != versions()["ampbench"]:
        raise InputError(f"A worker has another ampbench than {job.version}. Install the same.")
    if _built.name != job.name:
        with tempfile.TemporaryDirectory() as scratch:
            plan = load_plan(replace(job.plan, folder=Path(scratch)))
            rig = load_rig(replace(job.rig, folder=Path(scratch)))
            _built.parts, _built.name = (plan, rig, plan.sequence.points(rig)), job.name
    plan, rig, points = _built.parts
    results: list[Result] = []

    def keep(result: Result) -> None:
        results.append(result if plan.store_captures else replace(result, recordings={}))

    try:
        with one_thread():
            in_turn(plan.sequence, points[start:stop], rig, keep)
    except Exception as error:
        return results, error
    return results, None


def shared(
    plan: Plan,
    rig: SettingsFile,
    points: list[Point],
    first: int,
    pool: Executor,
    on_event: OnEvent,
    keep: Keep,
    on_workers: Seconds | None = None,
) -> None:
    """Measure a simulator's points from `first` on workers, and keep them in their order.

    The time that they took there is added to `on_workers`.
    """
    on_workers = {} if on_workers is None else on_workers
    job = _Job(uuid.uuid4().hex, versions()["ampbench"], _Shipped.of(plan.file), _Shipped.of(rig))
    tasks, ahead = _tasks(points, first, width(pool)), deque[tuple[int, Future[Any]]]()
    try:
        while True:
            while len(ahead) < 4 * width(pool) and (task := next(tasks, None)):
                ahead.append((task[0], pool.submit(_timed, job, *task)))
            if not ahead:
                return
            on_event(Event("begun", points[ahead[0][0]]))
            with doing("workers"):
                results, error, seconds = ahead.popleft()[1].result()
            on_workers |= {part: on_workers.get(part, 0) + s for part, s in seconds.items()}
            for result in results:
                keep(result)
            if error:
                raise error
    finally:
        for _, future in ahead:
            future.cancel()


def _tasks(points: list[Point], first: int, workers: int) -> Iterator[tuple[int, int]]:
    """Yield ranges of points. Those that share a capture or a training stay together."""
    most, start = min(math.ceil((len(points) - first) / workers), _MOST_IN_TASK), first
    for index in range(first + 1, len(points) + 1):
        if (
            index == len(points)
            or index - start >= most
            or not _alike(*points[index - 1 : index + 1])
        ):
            yield start, index
            start = index


def _alike(one: Point, other: Point) -> bool:
    try:
        return one.detail is not None and bool(one.detail == other.detail)
    except ValueError:  # arrays
        return False
