"""Setting the drive: directly, or by levelling the output."""

import math
from dataclasses import dataclass
from typing import Literal

from ..dsp.arrays import mean_power
from ..dsp.errors import InputError
from ..dsp.waveform import Waveform
from ..instruments.capture import Capture
from ..instruments.rig import Rig

DriveKey = Literal["ibo_db", "input_dbm", "obo_db", "output_dbm"]
DRIVE_KEYS: tuple[DriveKey, ...] = ("ibo_db", "input_dbm", "obo_db", "output_dbm")

LEVELLED_DB = 0.05  # a point further than this from its target is marked
_AIM_DB = 0.005
_OVERDRIVE_DB = 10.0  # how far past saturation a search may go
_START_BELOW_DB = 6.0
_LONGEST_STEP_DB = 6.0
_TRIES = 20


@dataclass(frozen=True)
class Drive:
    """A level as the plan states it."""

    key: DriveKey
    value: float

    def target_dbm(self, rig: Rig) -> float | None:
        """Return the output to level to, or None where the input is given."""
        if self.key in ("ibo_db", "input_dbm"):
            return None
        saturated_dbm = rig.levels.saturated_dbm
        target_dbm = saturated_dbm - self.value if self.key == "obo_db" else self.value
        if target_dbm > saturated_dbm:
            raise InputError(
                f"{self.key} = {self.value:g} is above the saturated output of {saturated_dbm:+g} "
                "dBm. Ask for less; back-off is a positive number."
            )
        return target_dbm

    def input_dbm(self, rig: Rig) -> float:
        """Return the mean input or, where the output is levelled, the most that it may be."""
        if self.target_dbm(rig) is not None:
            rated_dbm = rig.guard.ratings.max_input_dbm
            most_dbm = rig.levels.saturated_input_dbm + _OVERDRIVE_DB
            return most_dbm if rated_dbm is None else min(most_dbm, rated_dbm)
        return rig.levels.saturated_input_dbm - self.value if self.key == "ibo_db" else self.value


@dataclass(frozen=True, eq=False)
class Shot:
    """One period of a waveform's output, and the mean input that gave it."""

    sent: Waveform
    input_dbm: float
    capture: Capture

    @property
    def output_dbm(self) -> float:
        """The mean power in the first channel, over the whole span."""
        level = mean_power(self.capture.samples[0])
        return 10 * math.log10(level) + (self.capture.scale_dbm or 0) if level else -math.inf


def shoot(rig: Rig, sent: Waveform, input_dbm: float, frequency_hz: float | None) -> Shot:
    """Play a waveform, and capture one period."""
    actual_dbm = rig.play(sent, input_dbm=input_dbm, frequency_hz=frequency_hz)
    return Shot(
        sent, actual_dbm, rig.capture(sent.samples.size, sample_rate_hz=sent.sample_rate_hz)
    )


def drive_to(rig: Rig, sent: Waveform, drive: Drive, frequency_hz: float | None) -> Shot:
    """Capture at the planned level. An output that is out of reach gives the nearest found.

    Levelling climbs from below by secants, which do not overshoot a compressing amplifier.
    """
    target_dbm = drive.target_dbm(rig)
    if target_dbm is None:
        return shoot(rig, sent, drive.input_dbm(rig), frequency_hz)
    ceiling_dbm = min(drive.input_dbm(rig), rig.guard.ceiling_dbm(sent))
    start_dbm = min(target_dbm - rig.levels.gain_db - _START_BELOW_DB, ceiling_dbm)
    best = last = shoot(rig, sent, start_dbm, frequency_hz)
    slope = 1.0
    for _ in range(_TRIES):
        short_db = target_dbm - last.output_dbm
        # More drive is no cure for a dead or flat output, and a clipped capture reads low.
        stuck = slope < 0.01 or math.isinf(short_db) or last.capture.clipped
        if abs(short_db) < _AIM_DB or (short_db > 0 and stuck):
            break
        # The flatter the curve, the shorter the step, so that a tube's crest is not jumped.
        longest_db = max(_LONGEST_STEP_DB * min(slope, 1), 0.5)
        step_db = min(max(short_db / max(slope, 0.05), -_LONGEST_STEP_DB), longest_db)
        next_dbm = min(last.input_dbm + step_db, ceiling_dbm)
        if abs(next_dbm - last.input_dbm) < 1e-6:
            break
        shot = shoot(rig, sent, next_dbm, frequency_hz)
        moved_db = shot.input_dbm - last.input_dbm
        if abs(moved_db) > 0.1:  # over a smaller step, noise would swamp the slope
            slope = (shot.output_dbm - last.output_dbm) / moved_db
        best, last = min(best, shot, key=lambda s: abs(target_dbm - s.output_dbm)), shot
    return best
