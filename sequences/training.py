"""Training a predistorter through the rig's own interface."""

from dataclasses import dataclass

import numpy as np

from ..dsp.arrays import IQ, Ints
from ..dsp.predistort import StaticPredistorter
from ..dsp.receive import Reception, receive
from ..instruments.guard import DriveLimitError
from ..instruments.rig import Rig
from .drive import Drive, drive_to, shoot
from .signal import MAX_SAMPLES, Signal, Stream

_WORSE_DB = 1.0  # a loss of MER that counts as divergence
_PATIENCE = 3
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Training:
    """The best predistorter found, the MER at each step, and why training ended.

    `outcome` is "converged", "unfinished", "diverged", "unlocked" or "rating".
    """

    predistorter: StaticPredistorter
    mer_db: list[float]
    outcome: str

    @property
    def warning(self) -> str | None:
        """What the user should know of an untidy end."""
        cause = {
            "unfinished": "was still improving at its last step. Raise predistortion.iterations.",
            "diverged": "diverged and was stopped. Back off further, or lower predistortion.step.",
            "unlocked": "stopped, because the receiver lost the signal. Back off further.",
            "rating": "stopped, because its next waveform peaked above the amplifier's rating.",
        }.get(self.outcome)
        return cause and f"Predistortion training {cause} The best found was kept."


def demodulate(
    signal: Signal, samples: IQ, sample_rate_hz: float, labels: Ints, equalizer: str
) -> Reception:
    """Receive a capture of known data: blindly, or else trained on that data."""
    return receive(
        samples,
        sample_rate_hz,
        symbol_rate_hz=signal.settings.symbol_rate_hz,
        rolloff=signal.settings.rolloff,
        constellation=signal.constellation,
        equalizer=equalizer,
        reference=labels,
        train=True,
    )


def training_labels(signal: Signal, count: int | None) -> Ints:
    """Return data of the training's own, in which even the rarest label is well represented."""
    constellation = signal.constellation
    if count is None:
        fits = MAX_SAMPLES * signal.settings.symbols // signal.length
        count = min(max(8192, 128 * constellation.order), fits)
    each = np.maximum(np.round(constellation.priors * count).astype(int), 8)
    labels = np.repeat(np.arange(constellation.order), each)
    return signal.rng(Stream.TRAINING_DATA).permutation(labels)


@dataclass(frozen=True, eq=False)
class StaticTrainer:
    """Moves each point against the error of its measured centroid."""

    signal: Signal
    labels: Ints
    iterations: int = 20
    step: float = 0.9
    equalizer: str = "cma+sdd"

    def train(self, rig: Rig, drive: Drive) -> Training:
        """Train at a fixed drive. Where the output is levelled, level anew and train on."""
        rig.reseed(self.signal.seed(Stream.TRAINING_RIG))
        done = Training(StaticPredistorter.neutral(self.signal.constellation), [], "converged")
        if drive.target_dbm(rig) is None:
            return self._at(rig, drive.input_dbm(rig), done)
        trained_at_dbm = np.inf
        for _ in range(_ROUNDS):
            sent = self.signal.waveform(done.predistorter(self.labels))
            input_dbm = drive_to(rig, sent, drive, self.signal.settings.frequency_hz).input_dbm
            if abs(input_dbm - trained_at_dbm) < 0.05:
                break
            done, trained_at_dbm = self._at(rig, input_dbm, done), input_dbm
        return done

    def _at(self, rig: Rig, input_dbm: float, start: Training) -> Training:
        best = trial = start.predistorter
        history: list[float] = []
        outcome = "unfinished"
        for _ in range(self.iterations + 1):
            sent = self.signal.waveform(trial(self.labels))
            try:
                rig.guard.check(input_dbm, sent)
            except DriveLimitError:
                outcome = "rating"
                break
            capture = shoot(rig, sent, input_dbm, self.signal.settings.frequency_hz).capture
            got = demodulate(
                self.signal, capture.samples, capture.sample_rate_hz, self.labels, self.equalizer
            )
            if not got.locked or got.centroids is None or not np.isfinite(got.centroids).all():
                outcome = "unlocked"
                break
            mer_db = float(got.figures["mer_db"])
            if mer_db > max(history, default=-np.inf):
                best = trial
            history.append(mer_db)
            if ended := _ending(history, trial.centroid_error(got.centroids)):
                outcome = ended
                break
            trial = trial.improved(got.centroids, step=self.step)
        return Training(best, start.mer_db + history, outcome)


def _ending(mer_db: list[float], centroid_error: float) -> str | None:
    if mer_db[-1] < max(mer_db) - _WORSE_DB:
        return "diverged"
    # What is left of the centroids' error is then worth 0.04 dB of MER, or lies under -70 dB.
    if centroid_error < max(0.01 * 10 ** (-mer_db[-1] / 10), 1e-7):
        return "converged"
    if len(mer_db) > _PATIENCE and max(mer_db) < max(mer_db[:-_PATIENCE]) + 0.02:
        return "diverged" if mer_db[-1] < max(mer_db) - _WORSE_DB / 4 else "converged"
    return None
