"""The run folder: all that was measured, and all that is needed to report on it again."""

import csv
import hashlib
import io
import itertools
import json
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import BaseFileLock, FileLock, Timeout

from ...dsp.arrays import Traces
from ...dsp.errors import InputError
from ...dsp.waveform import Waveform
from ...instruments.capture import Capture
from ...instruments.formats import write_capture, write_waveform
from ...instruments.formats.files import PathLike, atomic_write, check_version, reading, write_text
from ...instruments.formats.models import stored_form
from ...instruments.formats.text import read_json
from ...instruments.settings import SettingsFile
from ...sequences.core.point import Result, Row
from ..plain import plain
from .verdict_files import LIMIT_COLUMNS, junit_xml, limit_rows

FORMAT, VERSION = "ampbench-run", 1


def _json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False) + "\n"


def digests(file: SettingsFile) -> dict[str, str]:
    """Return the SHA-256 of each file that a plan or rig names, and each object of ours in it."""
    found = {}
    for name, path in file.named.items():
        with reading(path) as named:
            found[name] = hashlib.sha256(named.read()).hexdigest()
    for name, thing in file.objects.items():
        if (stored := stored_form(thing)) is not None:
            found[name] = hashlib.sha256(_json(stored).encode()).hexdigest()
    return found


def _cell(value: Any) -> Any:
    """Return a CSV cell. A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and re.match(r"\s*[-=+@＝＋－＠]|[\t\r\n]", value):
        return f"'{value}"
    return value


def write_csv(path: Path, rows: list[Row], columns: Iterable[str] = ()) -> None:
    """Write rows for a spreadsheet, with a column for each key that any of them has."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(itertools.chain(columns, *rows))))
    writer.writerow({key: _cell(key) for key in writer.fieldnames})  # a step's name may be in one
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    table = text.getvalue()
    # Without the mark, Excel takes anything beyond ASCII for the local code page.
    write_text(path, table if table.isascii() else f"\ufeff{table}")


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
                f"{path} already exists, and a run never overwrites. Name a new or empty folder"
                + (", or finish it with `ampbench run --resume`." if cls(path).begun else ".")
            ) from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{path} cannot be made: {cause}. Name another folder.") from error
        return cls(path)

    @property
    def begun(self) -> bool:
        """Whether a run has claimed the folder."""
        return os.path.isfile(self.path / "rows.jsonl")  # noqa: PTH113, which never raises

    def lock(self) -> BaseFileLock:
        """Keep other runs out until the lock is released, or this process ends."""
        lock = FileLock(self.path / ".lock", thread_local=False)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another run is still writing to {self.path}. Let it finish, or stop it."
            ) from None
        except OSError as error:
            raise self._unwritable(error) from error
        return lock

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"{self.path} cannot be written: {error.strerror}. The rows so far are kept. Check "
            "its permissions and the free space, then add --resume."
        )

    def keep_inputs(self, kind: str, file: SettingsFile) -> Row:
        """Copy a "plan" or "rig" and the files that it names; return its entry in run.json."""
        if file.text:
            write_text(self.path / "inputs" / f"{kind}.toml", file.text)
        copies = {}
        for number, (name, source) in enumerate(file.named.items(), 1):
            copies[name] = f"inputs/{kind}-{number}-{source.name[-100:]}"
            with reading(source) as original, atomic_write(self.path / copies[name]) as copy:
                copy.write(original.read())
        for number, (name, thing) in enumerate(file.objects.items(), len(copies) + 1):
            if (stored := stored_form(thing)) is not None:
                copies[name] = f"inputs/{kind}-{number}.json"
                write_text(self.path / copies[name], _json(stored))
        return {"name": file.name, "settings": file.table, "files": copies, "sha256": digests(file)}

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
            raise self._unwritable(error) from error

    def cut_to(self, count: int) -> None:
        """Keep `count` rows, and drop what a crash left of the next."""
        try:
            with (self.path / "rows.jsonl").open("r+b") as log:
                log.truncate(sum(len(log.readline()) for _ in range(count)))
            with suppress(FileNotFoundError):
                shutil.rmtree(self.path / "points" / str(count))
        except OSError as error:
            raise self._unwritable(error) from error

    def write_table(self, rows: list[Row]) -> None:
        """Write results.csv."""
        write_csv(self.path / "results.csv", rows)

    def write_verdicts(self, record: Row) -> None:
        """Write limits.csv and junit.xml."""
        write_csv(self.path / "limits.csv", limit_rows(record), LIMIT_COLUMNS)
        write_text(self.path / "junit.xml", junit_xml(record))

    def set_rows_aside(self) -> Path:
        """Keep a copy of the rows, before some are measured again."""
        copies = (self.path / f"rows-replaced-{n}.jsonl" for n in itertools.count(1))
        with atomic_write(copy := next(path for path in copies if not path.exists())) as file:
            file.write((self.path / "rows.jsonl").read_bytes())
        return copy

    def give_up(self, *, made_here: bool) -> None:
        """Undo the claim of a run that has stored no point."""
        with suppress(OSError):
            shutil.rmtree(self.path / "inputs", ignore_errors=True)
            for name in "run.json", "rows.jsonl", ".lock":
                (self.path / name).unlink(missing_ok=True)
            if made_here:
                self.path.rmdir()

    def record(self) -> Row:
        """Read run.json."""
        path = self.path / "run.json"
        if self.path.is_dir() and not path.exists():
            raise InputError(f"{self.path} holds no run.json. Name the --out folder of a run.")
        record = read_json(path)
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise InputError(f"{path} is not the record of a run. Name a run's folder.")
        check_version(path, record.get("version"), VERSION)
        return record

    def rows(self) -> list[Row]:
        """Read the rows, less a last one that a crash cut short."""
        path = self.path / "rows.jsonl"
        try:
            lines = path.read_bytes().split(b"\n")[:-1]
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Restore it.") from error
        rows = []
        for number, line in enumerate(lines, 1):
            row = None
            with suppress(ValueError, RecursionError):
                row = json.loads(line)
            if isinstance(row, dict):
                rows.append(row)
            elif number < len(lines):  # a power cut can leave rubbish, but only at the end
                raise InputError(f"{path}, line {number}, is damaged. Restore it, or run anew.")
        return rows

    def details(self, index: int) -> Row:
        """Read a point's label, stages and warnings. They may have been deleted."""
        path = self.path / "points" / str(index) / "details.json"
        found = read_json(path) if path.exists() else {}
        return {"label": "", "stages": [], "warnings": []} | found

    def traces(self, index: int) -> Traces:
        """Read a point's traces, if they are there."""
        path = self.path / "points" / str(index) / "traces.npz"
        try:
            with path.open("rb") as file, np.load(file) as traces:
                return dict(traces)
        except FileNotFoundError:
            return {}
        except Exception as error:  # zipfile, zlib and numpy each have their own
            raise InputError(f"{path} is damaged ({error}). Restore it, or delete it.") from error
