"""The loop that every predistorter learns in: play, score, keep the best, and know when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..dsp.arrays import Traces
from ..dsp.waveform import Waveform
from .probing import Probe, Twin

_WORSE_DB = 1.0  # a loss of score that counts as divergence
_PATIENCE = 2


@dataclass(frozen=True, eq=False)
class Training:
    """The best predistorter found, the figures of each round, and why training ended.

    `outcome` is "converged", "unfinished", "diverged", "unlocked" or "rating".
    """

    predistorter: Any
    rounds: list[dict[str, float]]
    outcome: str
    input_dbm: float = math.nan
    twin: Twin | None = None

    @property
    def warning(self) -> str | None:
        """What the user should know of an untidy end."""
        cause = {
            "unfinished": "was still improving at its last step. Raise predistortion.iterations.",
            "diverged": "diverged and was stopped. Back off further, or lower predistortion.step.",
            "unlocked": "stopped, because a capture was clipped or lost the signal.",
            "rating": "stopped, because its next waveform peaked above the amplifier's rating.",
        }.get(self.outcome)
        kept = "The best found was kept." if self.predistorter else "No predistortion was applied."
        return cause and f"Predistortion training {cause} {kept}"

    def traces(self) -> Traces:
        """Return the `training.*` traces."""
        found = {
            f"training.{key}": np.array([figures[key] for figures in self.rounds])
            for key in (self.rounds[0] if self.rounds else ())
        }
        return found and found | {"training.iteration": np.arange(len(self.rounds))}


@dataclass(frozen=True)
class Round:
    """How one trial did, higher being better, and how to make the next; None if it is done."""

    score_db: float
    following: Callable[[], Any] | None
    figures: dict[str, float] = field(default_factory=dict)


def learn(
    probe: Probe,
    input_dbm: float,
    first: Any,
    waveform: Callable[[Any], Waveform],
    attempt: Callable[[Any, Waveform], Round | None],
    rounds: int,
) -> Training:
    """Try `first` and at most `rounds` more, at one drive and within the guard's limits."""
    best, trial, scores, figures = first, first, list[float](), []
    for number in range(rounds + 1):
        if not probe.allows(sent := waveform(trial), input_dbm):
            return Training(best, figures, "rating")
        if (done := attempt(trial, sent)) is None:
            return Training(best, figures, "unlocked")
        if done.score_db > max(scores, default=-math.inf):
            best = trial
        scores.append(done.score_db)
        figures.append(done.figures | {"score_db": done.score_db})
        behind_db = max(scores) - done.score_db
        if not behind_db < _WORSE_DB:
            return Training(best, figures, "diverged")
        stalled = len(scores) > _PATIENCE and max(scores) < max(scores[:-_PATIENCE]) + 0.02
        if done.following is None or stalled:
            # A slip from the best is divergence if it is larger than all that was gained.
            slipping = behind_db > max(max(scores) - scores[0], _WORSE_DB / 2)
            return Training(best, figures, "diverged" if slipping else "converged")
        if number < rounds:
            trial = done.following()
    creeping = len(scores) > _PATIENCE and max(scores) < max(scores[:-_PATIENCE]) + 0.3
    return Training(best, figures, "converged" if creeping else "unfinished")
