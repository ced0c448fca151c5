"""ampbench doctor"""

from .common import Json
from .racks import RigFile, report_findings


def doctor(rig: RigFile, json: Json = False) -> None:
    """Try each connection of a rig, with RF off."""
    from ...instruments.rescue import diagnose
    from ...instruments.rig_file import load_rig

    report_findings(diagnose(load_rig(rig)), json=json)
