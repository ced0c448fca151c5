"""Follow a page of the manual in the current folder, as a reader would.

A fenced block is acted on by its language:

- `toml` that starts with `# NAME.toml` is saved, and with `# add to NAME.toml` appended;
- `python` is run, and so is each line of `sh`, whose comment may say "exits with 1";
- `text` is what the blocks since the last `text` printed, with `...` for lines left out.

A command whose comment speaks of minutes ends the page, unless `whole` is asked for.
"""

import io
import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from unittest.mock import patch

from ampbench.bench.cli import main

ROOT = Path(__file__).resolve().parents[2]


@dataclass
class Followed:
    outputs: list = field(default_factory=list)  # pairs: as the page shows it, and as printed
    reports: dict = field(default_factory=dict)  # each report's Document, by its folder


def blocks(page):
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.S)


def follow(page, whole=False):
    followed, printed = Followed(), io.StringIO()

    def keep(document, folder, short=False):
        """Stand in for drawing, which is most of a small run's time and has its own tests."""
        followed.reports[folder.name] = document
        folder.mkdir(parents=True, exist_ok=True)
        stem = "certificate" if short else "report"
        files = folder / f"{stem}.html", folder / f"{stem}.pdf"
        for path in files:
            path.touch()
        return files

    with ExitStack() as stack:
        stack.enter_context(patch("ampbench.reports.output.write", keep))
        stack.enter_context(patch.dict("os.environ", COLUMNS="100"))
        stack.enter_context(redirect_stdout(printed))
        stack.enter_context(redirect_stderr(printed))
        rack = stack.enter_context(ExitStack())
        for language, text in blocks(page):
            if language == "toml":
                _save(text)
            elif language == "python":
                exec(text, {})
            elif language == "text":
                followed.outputs.append((text, printed.getvalue()))
                printed.seek(0)
                printed.truncate()
            elif language == "sh":
                if re.search("#.*minute", text) and not whole:
                    break
                for line in filter(None, text.splitlines()):
                    status = _type(line, rack)
                    assert status == ("exits with 1" in line), f"{line}\n{printed.getvalue()}"
    return followed


def _save(text):
    tomllib.loads(text)
    if named := re.match(r"# (add to )?([\w-]+\.toml)\n", text):
        with Path(named[2]).open("a" if named[1] else "w", encoding="utf-8") as file:
            file.write(text)


def _type(line, rack):
    program, *args = shlex.split(line, comments=True)
    if program == "python":
        exec(args[1], {})
    elif args[0] == "emulate":
        rack.close()
        rack.enter_context(_second_terminal(args))
    else:
        return main(args)
    return 0


@contextmanager
def _second_terminal(args):
    script = "import sys; from ampbench.bench.cli import main; main(sys.argv[1:])"
    command = [sys.executable, "-c", script, *args]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as server:
        try:
            print(server.stdout.readline(), end="")  # it is printed once the rack listens
            yield
        finally:
            server.terminate()
