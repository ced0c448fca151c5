"""The run folder: all that was measured, and all that is needed to report on it again."""

import csv
import io
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..dsp.errors import InputError
from ..dsp.waveform import Waveform
from ..instruments.capture import Capture
from ..instruments.formats import atomic_write, write_capture, write_text, write_waveform
from ..instruments.formats.files import PathLike, check_version, reading
from ..instruments.formats.text import parse_json, read_json
from ..instruments.settings import SettingsFile
from ..reports.document import Document, Point
from ..sequences.sequence import Result, Row
from .plain import plain

FORMAT, VERSION = "ampbench-run", 1


def _json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False) + "\n"


def _cell(value: Any) -> Any:
    """Return a CSV cell. A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and re.match(r"\s*[-=+@＝＋－＠]|[\t\r\n]", value):
        return f"'{value}"
    return value


@dataclass(frozen=True)
class RunFolder:
    """The layout is given in docs/plans.md."""

    path: Path

    @classmethod
    def create(cls, path: PathLike) -> "RunFolder":
        """Claim a new or empty folder."""
        path = Path(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()):
                raise FileExistsError
            (path / "rows.jsonl").touch(exist_ok=False)  # of two runs that start together, one wins
        except FileExistsError:
            raise InputError(
                f"{path} already exists, and a run never overwrites. Name a new or empty folder."
            ) from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{path} cannot be made: {cause}. Name another folder.") from error
        return cls(path)

    def keep_inputs(self, kind: str, file: SettingsFile) -> Row:
        """Copy a "plan" or "rig" and the files that it names; return its entry in run.json."""
        if file.text:
            write_text(self.path / "inputs" / f"{kind}.toml", file.text)
        copies = {}
        for number, (name, source) in enumerate(file.named.items(), 1):
            copies[name] = f"inputs/{kind}-{number}-{source.name[-100:]}"
            with reading(source) as original, atomic_write(self.path / copies[name]) as copy:
                copy.write(original.read())
        return {"name": file.name, "settings": file.table, "files": copies}

    def write_record(self, record: Mapping[str, Any]) -> None:
        """Replace run.json."""
        write_text(
            self.path / "run.json", _json({"format": FORMAT, "version": VERSION, **record}, 1)
        )

    def add(self, index: int, label: str, result: Result, *, captures: bool) -> None:
        """Store a point. Its row is written last, so a row that exists has all its files."""
        folder = self.path / "points" / str(index)
        details = {"label": label, "stages": result.stages, "warnings": result.warnings}
        for name, value in {"details": details, **result.values}.items():
            write_text(folder / f"{name}.json", _json(value))
        with atomic_write(folder / "traces.npz") as file:
            arrays: dict[str, Any] = result.traces
            np.savez_compressed(file, **arrays)
        for name, recording in result.recordings.items() if captures else ():
            if isinstance(recording, Waveform):
                frequency_hz = result.row.get("frequency_hz")
                write_waveform(folder / f"{name}.sigmf-meta", recording, frequency_hz=frequency_hz)
            elif isinstance(recording, Capture):
                write_capture(folder / f"{name}.sigmf-meta", recording)
            else:
                with atomic_write(folder / f"{name}.npy") as file:
                    np.save(file, recording)
        try:
            with (self.path / "rows.jsonl").open("ab") as log:
                log.write(_json(result.row).encode())
                log.flush()
                os.fsync(log.fileno())
        except OSError as error:
            raise InputError(
                f"{self.path} cannot be written: {error.strerror}. The rows so far are kept. "
                "Check the free space."
            ) from error

    def write_table(self, rows: list[Row]) -> None:
        """Write results.csv."""
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
        table = text.getvalue()
        # Without the mark, Excel takes anything beyond ASCII for the local code page.
        write_text(self.path / "results.csv", table if table.isascii() else f"\ufeff{table}")

    def record(self) -> Row:
        """Read run.json."""
        path = self.path / "run.json"
        record = read_json(path)
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise InputError(f"{path} is not the record of a run. Name a run's folder.")
        check_version(path, record.get("version"), VERSION)
        return record

    def rows(self) -> list[Row]:
        """Read the rows, less a last one that a crash cut short."""
        path = self.path / "rows.jsonl"
        return [parse_json(path, line) for line in path.read_text("utf-8").split("\n")[:-1]]

    def document(self) -> Document:
        """Return the run as a report takes it, from the folder alone."""
        record, points = self.record(), []
        for index, row in enumerate(self.rows()):
            folder = self.path / "points" / str(index)
            details = read_json(folder / "details.json")
            with np.load(folder / "traces.npz") as traces:
                points.append(Point(details["label"], row, dict(traces), details["stages"]))
        return Document(
            title=record["title"],
            kind=record["sequence"],
            version=record["ampbench_version"],
            points=points,
            nominal=any(point.row.get("calibrated") is False for point in points),
            **{key: record[key] for key in ("verdict", "simulated", "created", "conditions")},
            **{key: record[key] for key in ("swept", "limits", "summary", "warnings")},
        )
