"""A lot's report, and its tables as CSV and as a workbook."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font

from ...instruments.formats.files import atomic_write
from ...reports import Document, Point, write_report
from ...sequences.core.point import Row
from ..plain import plain
from ..runs.folder import write_csv
from ..runs.record import now
from ..runs.verdict_files import xml_text
from .lot import Lot, causes, parameter_name

VERSION = 1
_MOST_COLUMNS = 16_384  # of a sheet


def write_lot(lot: Lot, folder: Path) -> list[Path]:
    """Write every file, and return them."""
    statistics = plain(lot.statistics())
    tables = {
        "summary": [lot.summary()],
        "units": list(_units(lot)),
        "parameters": statistics,
        "failures": lot.failures(),
        "left-out": left_out(lot),
    }
    files = list(write_report(_document(lot, statistics), folder))
    for name, rows in tables.items():
        rows[:] = [row | {"format_version": VERSION} for row in rows]
        write_csv(folder / f"{name}.csv", rows, () if rows else ["format_version"])
    _write_workbook(folder / "lot.xlsx", tables)
    return [*files, folder / "lot.xlsx", *(folder / f"{name}.csv" for name in tables)]


def left_out(lot: Lot) -> list[Row]:
    return [{"folder": str(folder), "reason": reason} for folder, reason in lot.left_out.items()]


def _units(lot: Lot) -> Iterator[Row]:
    """Yield each unit's last test, with its differences from any golden unit."""
    names = {each: parameter_name(each) for each in lot.parameters}
    if len(set(names.values())) < len(names):  # two limits on one figure
        names = {each: f"{name} ({n})" for n, (each, name) in enumerate(names.items(), 1)}
    for tests in lot.units:
        last = tests[-1]
        row: Row = {"serial_number": last.serial_number, "tested": last.created.isoformat()}
        row |= {"verdict": last.verdict, "first_verdict": tests[0].verdict, "tests": len(tests)}
        row |= {"missed": "; ".join(causes(last)), "folder": str(last.folder)}
        for each, name in names.items():
            row[name] = value = last.values.get(each)
            if (golden := lot.golden_value(each)) is not None:
                row[f"{name}, from golden"] = None if value is None else value - golden
        yield row


def _write_workbook(path: Path, tables: dict[str, list[Row]]) -> None:
    book = openpyxl.Workbook(write_only=True)
    for name, rows in tables.items():
        sheet, keys = book.create_sheet(name), list(rows[0] if rows else ())[:_MOST_COLUMNS]
        sheet.freeze_panes = "B2"

        def text(value: str, sheet: object = sheet) -> openpyxl.cell.Cell:
            cell = WriteOnlyCell(sheet, xml_text(value))  # type: ignore[arg-type]
            cell.data_type = "s"  # or "=1+1" would be a formula, and "#N/A" an error
            return cell

        headings = [text(key) for key in keys]
        for cell in headings:
            cell.font = Font(bold=True)
        sheet.append(headings)
        for row in rows:
            sheet.append([text(v) if isinstance(v := row[key], str) else v for key in keys])
    with atomic_write(path) as file:
        book.save(file)


def _document(lot: Lot, statistics: list[Row]) -> Document:
    first, last = lot.tests[0], lot.tests[-1]
    days = dict.fromkeys(f"{test.created:%Y-%m-%d}" for test in (first, last))
    facts = {"Plan": first.title, "Tested": " to ".join(days)}
    if lot.golden:
        facts["Golden unit"] = lot.golden.serial_number or lot.golden.folder.name
    missed = [tests[-1] for tests in lot.units if tests[-1].verdict != "pass"]
    not_passed = [
        {
            "unit": test.serial_number or test.folder.name,
            "verdict": test.verdict,
            "causes": causes(test),
        }
        for test in missed
    ]
    return Document(
        title=f"Lot: {first.title}",
        kind="lot",
        verdict=None,
        simulated=any(test.simulated for test in lot.tests),
        nominal=any(test.nominal for test in lot.tests),
        created=now(),
        version=version("ampbench"),
        conditions={"Lot": facts, "Source": {"File": "lot.xlsx"}},
        points=[
            Point(row["name"], row, {"lot.values": lot.values(each)})
            for each, row in zip(lot.parameters, statistics, strict=True)
        ],
        summary=lot.summary()
        | {"failures": lot.failures(), "not_passed": not_passed, "left_out": left_out(lot)},
        warnings=lot.warnings(),
    )
