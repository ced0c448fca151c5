"""The modulated sweep: every combination of signal, predistorter, drive and noise."""

from typing import ClassVar

from ...instruments.rig.rig import Rig
from ...instruments.settings import SettingsFile
from ..analyses.mask import MaskTable
from ..core.point import Point, Row
from ..core.procedure import Conditions, Procedure
from .settings import SweepSettings
from .signals import LABELS, SignalGrid, lock_counts


class Sweep(Procedure):
    """EVM, BER, ACPR and the amplifier's curves, at each point of a grid."""

    settings_model: ClassVar[type[SweepSettings]] = SweepSettings
    labels = LABELS

    def __init__(self, settings: SweepSettings, file: SettingsFile) -> None:
        super().__init__(settings, file)
        self._grid = SignalGrid(settings, file)
        self.figures, self.implied_limits = self._grid.figures, settings.implied_limits()
        self.headline = ("ibo_db", "obo_db", "evm_rms_pct", "mer_db", "ber", "acpr_db")
        if settings.mask:
            self.headline = (
                "output_dbm",
                "ibo_db",
                "obo_db",
                "evm_rms_pct",
                "acpr_db",
                "mask_margin_db",
            )

    def points(self, rig: Rig) -> list[Point]:
        return self._grid.points(rig)

    def summarise(self, rows: list[Row]) -> Row:
        return lock_counts(rows)

    def conditions(self) -> Conditions:
        return self._grid.conditions()

    def warnings(self, rig: Rig) -> list[str]:
        return self._grid.warnings()


class MaskSettings(SweepSettings):
    mask: MaskTable


class MaskSweep(Sweep):
    """The same sweep, for a plan that must have a [mask]."""

    settings_model = MaskSettings
