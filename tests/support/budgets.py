"""Rigs that state the uncertainties of the worked budget in docs/uncertainty.md."""

SENSOR = {"calibration_db": 0.10, "linearity_db": 0.05, "repeatability_db": 0.02, "vswr": 1.15}
PAD = {"path_db": 0.10, "path_input_vswr": 1.15, "path_output_vswr": 1.10}
AMPLIFIER = {"input_vswr": 1.5, "output_vswr": "1.5:1"}


def one_sensor(rack):
    """The sensor read the source at -10 dBm, and then reads the output through a pad."""
    rig = rack.rig()
    del rig["before"], rig["after"]
    rig["source"]["uncertainty"] = {"vswr": 1.2}
    rig["power_meter"]["uncertainty"] = SENSOR | PAD
    rig["amplifier"] |= AMPLIFIER
    rig["measured_input"] = {"source_dbm": -10, "input_dbm": -10, "read_by": "power_meter"}
    return rig


def stating_all(rig):
    """Give every instrument and stage of a rack's rig all of its terms."""
    source = {"calibration_db": 0.3, "linearity_db": 0.05, "flatness_db": 0.05, "vswr": 1.2}
    rig["source"]["uncertainty"] = source | {"harmonics_dbc": -70, "im3_dbc": -85}
    for role in rig.keys() & {"receiver", "analyzer"}:
        rig[role]["uncertainty"] = SENSOR | {"calibration_db": 0.25, "flatness_db": 0.05}
    if "power_meter" in rig:
        rig["power_meter"]["uncertainty"] = SENSOR | PAD
    if "supply" in rig:
        rig["supply"]["uncertainty"] = {"voltage_pct": 0.1, "current_pct": 0.2}
        rig["supply"]["uncertainty"]["current_offset_a"] = "2 mA"
    for stage in *rig["before"], *rig["after"]:
        stage |= {"uncertainty_db": 0.1, "input_vswr": 1.15, "output_vswr": 1.1}
    rig["amplifier"] |= AMPLIFIER
    return rig
