"""A run's limits and their verdicts, as other systems read them: limits.csv and junit.xml."""

import re
from xml.etree import ElementTree

from ...dsp.quantities import quantity
from ...sequences.core.point import Row
from .texts import limit_text

VERSION = 1
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_OF_A_LIMIT = ("step", "where", "min", "max", "measured", "margin", "verdict", "reason")
LIMIT_COLUMNS = (
    *("serial_number", "title", "created", "figure", "unit", *_OF_A_LIMIT),
    *("frequency_hz", "row", "run_verdict", "simulated", "format_version"),
    *("uncertainty", "guard_band", "stopped_by"),
)


def limit_rows(record: Row) -> list[Row]:
    """Return a line for each limit, with its worst figure and the unit's serial number."""
    run = {key: record[key] for key in ("serial_number", "title", "created", "simulated")}
    run |= {"run_verdict": record["verdict"], "format_version": VERSION}
    run |= {"stopped_by": record.get("stopped_by")}
    named = (
        limit | {"figure": limit["key"], "unit": quantity(limit["key"]).unit}
        for limit in record["limits"]
    )
    return [{key: (run | limit).get(key) for key in LIMIT_COLUMNS} for limit in named]


def junit_xml(record: Row) -> str:
    """Return a test case for each limit, and one for the run. Only a pass counts as passed."""
    cases = [
        (
            f"{each['key']} where {each['where']}" if each["where"] else each["key"],
            each.get("step"),
            each["verdict"],
            limit_text(each),
        )
        for each in record["limits"]
    ]
    whole = "pass" if record["verdict"] == "fail" and cases else record["verdict"]  # counted above
    if record.get("stopped_by") == "amplifier":
        whole = "fail"
    cases.append(
        ("the run", None, whole, "\n".join([f"It is {record['verdict']}.", *record["warnings"]]))
    )
    kinds = [{"pass": None, "fail": "failure"}.get(verdict, "error") for _, _, verdict, _ in cases]
    counts = {
        "tests": len(cases),
        "failures": kinds.count("failure"),
        "errors": kinds.count("error"),
    }
    top = ElementTree.Element("testsuites")
    suite = _element(
        top, "testsuite", name=record["title"], timestamp=record["created"][:19], **counts
    )
    properties = _element(suite, "properties")
    for key, value in {
        "format_version": VERSION,
        **{k: record[k] for k in ("serial_number", "verdict", "simulated")},
    }.items():
        _element(properties, "property", name=key, value="" if value is None else value)
    for (name, step, _, text), kind in zip(cases, kinds, strict=True):
        case = _element(suite, "testcase", name=name, classname=step or record["title"])
        if kind:
            _element(case, kind, message=" ".join(text.split()))
    ElementTree.indent(top)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(top, "unicode")}\n'


def _element(parent: ElementTree.Element, tag: str, /, **values: object) -> ElementTree.Element:
    texts = {key: xml_text(str(value)) for key, value in values.items()}
    return ElementTree.SubElement(parent, tag, texts)


def xml_text(text: str) -> str:
    """Replace the characters that XML cannot hold."""
    return _NOT_XML.sub("\ufffd", text)
