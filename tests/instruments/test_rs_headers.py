"""Every header that the R&S drivers send is one that R&S's own Python packages list."""

import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
from racks import opened, play, take, tones

from ampbench.instruments.drivers.scalar.catalogue import shipped
from ampbench.instruments.emulators import Rack

# Their packages send these from hand-written code, and so leave them out of the lists.
UNLISTED = {"SYST:ERR", "MMEM:DATA"}


@cache
def listed(package, root):
    """Return each header in the docstrings of one subsystem. Nothing is imported."""
    folder = Path(find_spec(package).submodule_search_locations[0], "Implementations")
    files = [path for top in folder.glob(root) for path in (*top.rglob("*.py"), top)]
    texts = (path.read_text("utf-8") for path in files if path.is_file())
    return {header for text in texts for header in re.findall(r"``([][\w:<>]+)`` \\n", text)}


def pattern(header):
    """Capitals are the short form, [brackets] may be left out, and <name> is a number."""
    text = re.sub(r"<\w+>", "#", f":{header}".replace(":[", "[:"))
    text = re.sub(r"([A-Z]+)([a-z]+)", lambda word: f"{word[1]}(?:{word[2].upper()})?", text)
    return text.replace("[", "(?:").replace("]", ")?").replace("#", r"\d?")


def known(package, header):
    roots = {"SOUR": "Source/Power", "SOUR:FREQ": "Source/Frequency", "FREQ": "Sense/Frequency"}
    roots |= {"SOUR:BB": "Source/Bb/Arbitrary", "SYST": "System/Communicate/Gpib"}
    roots |= {"BAND": "Sense/Bandwidth", "AVER": "Sense/Average", "SWE": "Sense/Sweep"}
    roots |= {"DET": "Sense/Window/Detector", "SOUR:MOD": "Source/Modulation"}
    if package != "RsFsw":
        roots["FREQ"] = "Source/Frequency"
    roots["TRAC"] = "Applications/IqAnalyzer/Trace"
    if header == "TRAC:IQ:DATA:MEM":  # common to all the applications
        del roots["TRAC"]
    nodes = re.sub(r"\d", "", header).split(":")
    root = roots.get(":".join(nodes[:2])) or roots.get(nodes[0]) or nodes[0].capitalize()
    header = header.replace("BAND", "BWID")  # SCPI holds them equal, and the package lists one
    last = re.sub(r"\d", "", header).split(":")[-1]
    likely = (one for one in listed(package, f"{root}*") if last in one.upper())
    return any(re.fullmatch(pattern(one), f":{header}") for one in likely)


@pytest.fixture(scope="module")
def sent():
    """The headers of two captures, with every key that adds a command."""
    with Rack("rs", dirty=True, protocol="vxi11") as rack:
        gateway = rack.table("source")["address"].replace("inst0", "gpib0,28")
        with opened(rack, "source", address=gateway, reset=False, max_peak_dbm=10) as source:
            play(source, tones(33))
            for reset in False, True:
                with opened(rack, "receiver", reset=reset) as analyzer:
                    take(analyzer)
    found = {"source": set(), "receiver": set()}
    for role, text in rack.log:
        found[role] |= {part.split()[0].strip(":?") for part in text.split(";") if part[0] != "*"}
    return found


@pytest.mark.parametrize(
    ("package", "role"), [("RsSmw", "source"), ("RsSmbv", "source"), ("RsFsw", "receiver")]
)
def test_the_maker_lists_every_header(sent, package, role):
    assert len(sent[role]) > 12
    assert {header for header in sent[role] - UNLISTED if not known(package, header)} == set()


@pytest.mark.parametrize("header", ["SOUR1:POW:LIMM", "SOUR1:BB:ARB:WAV:POINT", "OUTP1:ON"])
def test_a_wrong_header_is_noticed(header):
    assert not known("RsSmw", header)


@pytest.mark.parametrize(("package", "name"), [("RsFsw", "rs-fsw"), ("RsSmbv", "rs-smb")])
def test_the_maker_lists_every_header_of_a_profile(package, name):
    """The SMBV stands in for the SMB, whose own package is not installed."""
    headers = {text.split()[0].lstrip(":") for _, text in shipped()[name].commands.sent()}
    assert {header for header in headers - {"*RST"} if not known(package, header)} == set()
