"""Static predistortion: send each label at a moved point, so that it arrives at its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import IQ, Ints, power
from ..constellations import Constellation
from ..errors import InputError

# A point this near the origin has no phase to correct, and moves in I and Q instead.
_AT_ORIGIN = 0.05


@dataclass(frozen=True, eq=False)
class StaticPredistorter:
    """`points[label]` is sent in place of `constellation.points[label]`."""

    constellation: Constellation
    points: IQ

    def __post_init__(self) -> None:
        if self.points.shape != self.constellation.points.shape:
            raise InputError(
                f"It has {self.points.size} points for a constellation of "
                f"{self.constellation.order}. Train it again."
            )
        if not 1e-6 < np.abs(self.points).max() < 1e6:
            raise InputError("Its points are zero, huge or not finite. Train it again.")

    @classmethod
    def neutral(cls, constellation: Constellation) -> "StaticPredistorter":
        """Return the predistorter that moves nothing."""
        return cls(constellation, constellation.points)

    def __call__(self, labels: Ints, /) -> IQ:
        """Return the symbols to send for these labels."""
        return self.points[labels]

    def fits(self, constellation: Constellation) -> bool:
        """Say whether it was made for these points under these labels."""
        own, other = self.constellation.points, constellation.points
        return own.shape == other.shape and bool(np.abs(own - other).max() < 1e-3)

    def centroid_error(self, centroids: IQ) -> float:
        """Return the mean power of the centroids' distance from their ideal points."""
        error = self._aligned(centroids) - self.constellation.points
        return float(self.constellation.priors @ power(error))

    def improved(self, centroids: IQ, *, step: float = 0.9) -> "StaticPredistorter":
        """Move each point against the error of its received centroid, in polar form.

            point <- point (ideal / centroid)^step

        The result has unit mean energy, so the drive stays as it was.
        """
        ideal, got = self.constellation.points, self._aligned(centroids)
        polar = (np.abs(ideal) > _AT_ORIGIN) & (np.abs(got) > _AT_ORIGIN / 2)
        ratio = np.divide(ideal, got, out=np.ones_like(ideal), where=polar)
        moved = np.where(polar, self.points * ratio**step, self.points + step / 2 * (ideal - got))
        moved /= np.sqrt(self.constellation.priors @ power(moved))
        return StaticPredistorter(self.constellation, moved)

    def to_dict(self) -> dict[str, Any]:
        """Return the predistorter as plain values, with every digit."""
        return {
            "method": "static",
            "constellation": self.constellation.to_dict(),
            "points": np.column_stack([self.points.real, self.points.imag]).tolist(),
        }

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "StaticPredistorter":
        """Undo `to_dict`."""
        try:
            made_for = plain["constellation"]
            ideal, points = (
                np.array([complex(i, q) for i, q in pairs])
                for pairs in (made_for["points"], plain["points"])
            )
            constellation = Constellation(
                ideal,
                probabilities=made_for.get("probabilities"),
                name=str(made_for.get("name", "custom")),
            )
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(
                "Its 'constellation' or 'points' are missing or damaged. Train it again."
            ) from error
        return cls(constellation, points)

    def _aligned(self, centroids: IQ) -> IQ:
        # A gain and phase common to all points is the receiver's to remove, not ours.
        ideal = self.constellation.points
        aligned: IQ = centroids / np.vdot(ideal * self.constellation.priors, centroids)
        return aligned
