"""What a profile may say, and what is refused in one. No instrument is opened."""

import math
import re
import tomllib
from pathlib import Path

import pytest
from scripted import changed

from ampbench.dsp.errors import InputError
from ampbench.instruments.drivers import driver_names, make_driver
from ampbench.instruments.drivers.scalar.catalogue import profile_of, shipped
from ampbench.instruments.settings import SettingsFile, built_in

TEXTS = built_in("instruments/profiles")
NOWHERE = "TCPIP::127.0.0.1::1::SOCKET"  # never opened


BROKEN = [
    ("rs-smb", "version = 1", "version = 2", "format version 2.*Upgrade"),
    ("rs-smb", "version = 1", "", "Add version = 1"),
    ("rs-smb", 'role = "source"', 'role = "scope"', "role: 'scope'"),
    ("rs-smb", "compound =", "compund =", "quirks.compund.*compound"),
    ("rs-smb", "'SM[AB]100[AB]'", "'SM[AB'", "models: .*no regular expression"),
    ("rs-smb", "'SM[AB]100[AB]'", "'.*'", "any instrument"),
    ("rs-smb", "[-145, 30]", "[30, -145]", r"level_dbm: \[30, -145\] is back to front"),
    ("rs-smb", "[-145, 30]", "30", "no range"),
    ("rs-smb", "level_dbm = [-145, 30]", "", "level_dbm is needed"),
    ("rs-smb", ', get = "SOUR:POW:POW?"', "", "commands.level.get: this key is needed"),
    ("rs-smb", '"SOUR:POW:POW?"', '"FREQ?"', "nothing would be read back"),
    ("rs-smb", '"OUTP?"', '"*OPC?"', "reads nothing back"),
    ("rs-smb", '"OUTP?"', '"OUTP:PON?"', "nothing would be read back"),
    ("rs-smb", '"FREQ {value}"', '"FREQ {value.real}"', "bad placeholder"),
    ("rs-smb", '"FREQ {value}"', '"FREQ 1e9"', "has no {value}"),
    ("rs-smb", '"FREQ {value}"', '"FREQ {value};OUTP ON"', "not one command"),
    ("rs-smb", '"FREQ {value}"', r'"FREQ {value}\nOUTP ON"', "not one command"),
    ("rs-smb", '"*RST"', '":output1:state 1"', "preset: .*switches an output"),
    ("rs-smb", '"*RST"', '"*RCL 1"', "may turn an output back on"),
    ("rs-smb", '"OUTP:AMOD AUTO"', '"OUTP:ALL ON"', "setup: .*switches an output"),
    ("rs-smb", '"OUTP:AMOD AUTO"', '"POW:POW 20"', "setup: .*sets the level"),
    ("rs-smb", 'off = "OUTP OFF"', 'off = "OUTP 1"', "does not turn it off"),
    ("rs-smb", "modulation =", "# modulation =", "commands.modulation: this key is needed"),
    ("rs-smb", 'STAT?" }', 'STAT?", expect = 1 }', "modulation.expect"),
    ("keysight-psg", 'options = "*OPT?"', "", r"add options = \"\*OPT"),
    ("keysight-x-series", 'RMS", get = ":AVER:TYPE?", expect = "RMS"',
     'LOG", get = ":AVER:TYPE?", expect = "LOG"', "does not average power"),
    ("keysight-x-series", ":READ:SAN1?", ":TRAC? TRACE1", "start: this key is needed"),
    ("rs-fsw", 'expect = "DBM"', 'expect = "W"', "taken in DBM"),
    ("rs-fsw", "compound = true", "opc = false", "sweep's end"),
    ("rs-nrx", 'start = "INIT:IMM"', "", "start: this key is needed"),
    ("rigol-dp800", ":OUTP:OCP:CLEAR CH{channel}", ":SOUR{channel}:CURR:PROT:CLE", "back on"),
    ("rigol-dp800", ":OUTP:OCP:CLEAR CH{channel}", ":OUTP CH{channel},ON", "switches an output"),
    ("rigol-dp800", ":OUTP:OCP:CLEAR CH{channel}", "*RST", "drop the rails"),
    ("rigol-dp800", ":SOUR{channel}:VOLT {", ":VOLT {", "names no output"),
    ("rigol-dp800", "tripped =", "# tripped =", "both trip and tripped"),
    ("rs-hmc8043", "FUSE:DEL 0.05", "OUTP:MAST ON", "trip_setup: .*switches an output"),
    ("rs-hmc8043", "FUSE:DEL 0.05", "VOLT 30", "trip_setup: .*sets the voltage"),
    ("watlow-f4t", 'expect = "C"', 'expect = "F"', "taken in C"),
]  # fmt: skip


@pytest.mark.parametrize(("name", "old", "new", "cause"), BROKEN)
def test_a_broken_profile_is_refused_by_its_cause(tmp_path, name, old, new, cause):
    (path := tmp_path / "mine.toml").write_text(changed(name, old, new))
    with pytest.raises(InputError, match=rf"mine\.toml: (?s:.*){cause}"):
        make_driver(shipped()[name].role, {"profile": str(path), "address": NOWHERE})


@pytest.mark.parametrize("name", ["keysight-psg", "rigol-dsa800", "rigol-dp800", "watlow-f4t"])
def test_any_slip_in_a_profile_is_taken_or_refused_as_bad_input(name):
    def slips(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            kept = node[key]
            for node[key] in ([], {}, "", " ", -1, math.nan, True, [[]]):
                yield
            node[key] = kept
            if isinstance(kept, dict | list):
                yield from slips(kept)

    table, refused = tomllib.loads(TEXTS[name]), 0
    for _ in slips(table):
        try:
            profile_of(table)
        except InputError:
            refused += 1
    assert refused > 100


def test_every_shipped_profile_says_how_well_it_is_known():
    page = (Path(__file__).parents[2] / "docs/drivers.md").read_text("utf-8")
    for name, profile in shipped().items():
        assert profile.grade in "AB" and not profile.tried_on_hardware and profile.unverified
        assert re.search(rf"\| `{name}` \|[^|]*\| {profile.grade} \|", page), name
        assert name.partition("-")[0] in driver_names(profile.role)


def test_limits_are_the_widest_until_the_model_is_known():
    def limits(role, **keys):
        return make_driver(role, {"address": NOWHERE, **keys}).limits

    assert limits("analyzer", driver="rigol").frequency_hz[1] == 7.5e9
    assert limits("analyzer", driver="rigol", model="dsa815").frequency_hz[1] == 1.5e9
    psg = limits("source", driver="keysight", model="E8257D")
    assert (psg.frequency_hz[1], psg.level_dbm[0], psg.modulates) == (70e9, -135, False)
    vector = limits("source", driver="keysight")
    assert (vector.frequency_hz[1], vector.modulates) == (6e9, True)
    table = {"driver": "keysight", "address": NOWHERE}
    scalar_rig = SettingsFile("rig", "", {"source": table, "power_meter": {}}, Path())
    assert make_driver("source", table, rig_file=scalar_rig).limits.frequency_hz[1] == 70e9
    with pytest.raises(InputError, match="model: 'DSA1030' is not the Rigol DSA800"):
        limits("analyzer", driver="rigol", model="DSA1030")
    with pytest.raises(InputError, match="has the role supply, not source"):
        limits("source", profile="rigol-dp800")
