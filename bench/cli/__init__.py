"""The `ampbench` command."""

import atexit
import gc
import importlib
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from ...instruments.safety.timeouts import handling, unhandled_signals, unrepeated
from .common import Status, printable, warn

__all__ = ["main"]

# The commands by job, each with its line in `ampbench --help`. A command is a function or a Typer
# group, in a module of its name with no heavy import at its top.
JOBS = {
    "Get started": {
        "demo": "Measure a simulated satellite tube, and write a report.",
        "init": "Write a commented plan.toml and rig.toml to start from.",
    },
    "Measure an amplifier": {
        "check": "List a plan's points and worst-case levels, with RF off.",
        "run": "Run a plan, judge its limits and write a report.",
        "live": "Watch an amplifier in the browser while you tune it.",
        "report": "Write a run's report again, or compare several runs.",
    },
    "Test many units": {
        "station": "Test unit after unit, by scanned serial number.",
        "lot": "Report the yield, failures and Cpk of a lot.",
    },
    "Set up a rig": {
        "doctor": "Test the connection to each instrument.",
        "calibrate": "Measure the rig with a cable in the amplifier's place.",
        "off": "Turn RF and the supplies off after a crash.",
        "emulate": "Serve emulated instruments, to rehearse without hardware.",
    },
    "Work with recordings": {
        "info": "Show a recording's rate, length, level and clipping.",
        "analyze": "Demodulate a recording, and measure EVM, MER and ACPR.",
        "generate": "Write a waveform file: plain symbols or DVB-S2 frames.",
    },
    "Model and predistort": {
        "fit": "Fit an amplifier model to a recorded input and output.",
        "apply": "Put a recording through a fitted model.",
        "export": "Write a predistorter's coefficients as CSV or MAT.",
    },
    "Design a satellite link": {
        "optimize": "Find the link that needs the least saturated power.",
        "acm": "Tabulate each MODCOD's best back-off, for a link budget.",
        "constellation": "Show a constellation's points, or compare several.",
        "design": "Design a constellation, and save it as JSON.",
        "reproduce": "Repeat published experiments, and compare the results.",
    },
}
COMMANDS = [name for commands in JOBS.values() for name in commands]


class _GroupedByJob(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for job, commands in JOBS.items():
            with formatter.section(job):
                formatter.write_dl([(name.ljust(width), line) for name, line in commands.items()])


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default that of the command line, and return its exit status."""
    args = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        # Loading numba and scipy makes many objects and no garbage, so collecting wastes time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    debug = "--debug" in args
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console that lacks ° or µ
    with _signals_as_interrupts() as received, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: warn(message)
        try:
            _dispatch([arg for arg in args if arg != "--debug"] or ["--help"])
            status = 0
        except SystemExit as stop:
            status = int(stop.code or 0)
        except KeyboardInterrupt:
            status = 128 + signal.SIGINT
        except BrokenPipeError:  # the reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = 141
        except Exception as error:
            if debug:
                traceback.print_exc()
            status = _explain(error)
    if received:
        names = {known.value: known.name for known in signal.Signals}
        print(f"Stopped by {names.get(received[0], f'signal {received[0]}')}.", file=sys.stderr)
        return 128 + received[0]
    return int(status)


def _dispatch(args: list[str]) -> None:
    root: Any = typer.main.get_command(_app(args[:1] if args[0] in COMMANDS else COMMANDS))
    if args[0] in COMMANDS and args[1:] in (["--help"], ["-h"]):
        # Parsing even this one flag makes Typer load pydantic, which doubles the wait.
        parent = root.context_class(root, info_name="ampbench", **root.context_settings)
        command = root.commands[args[0]]
        print(command.get_help(command.context_class(command, parent, info_name=args[0])))
    else:
        root(args, prog_name="ampbench")


def _app(names: list[str]) -> typer.Typer:
    app = typer.Typer(
        cls=_GroupedByJob,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in names:
        command = getattr(importlib.import_module(f".{name}", __name__), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"ampbench {metadata.version('ampbench')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A test bench for RF power amplifiers. Start with `ampbench demo`, and see
    `ampbench COMMAND --help` for a command's options.

    Exit status: 0 done; 1 a limit was missed or inconclusive, or nothing locked; 2 bad input;
    3 instrument fault. Add --debug to any command to see the traceback of an error.
    """


def _explain(error: Exception) -> Status:
    from ...dsp.errors import InputError
    from ...instruments.roles import InstrumentError

    if isinstance(error, InputError):
        status, message = Status.BAD_INPUT, str(error)
    elif isinstance(error, InstrumentError):
        status, message = Status.INSTRUMENT_FAULT, str(error)
    elif isinstance(error, MemoryError):
        status, message = Status.BAD_INPUT, "There is not enough memory. Ask for fewer samples."
    elif isinstance(error, OSError) and error.filename is not None:
        status = Status.BAD_INPUT
        message = f"{error.filename}: {error.strerror}. Check the name, permissions and free space."
    else:
        status = Status.BUG
        message = (
            f"ampbench itself failed ({type(error).__name__}: {error}). "
            "Run it again with --debug, and report what it prints."
        )
    notes = getattr(error, "__notes__", [])
    print(printable("\n".join([f"Error: {message}", *notes])), file=sys.stderr)
    return status


@contextmanager
def _signals_as_interrupts() -> Iterator[list[int]]:
    """Raise KeyboardInterrupt on each signal that asks us to stop, so that clean-up runs."""
    received: list[int] = []
    pid = os.getpid()

    @unrepeated
    def interrupt(_number: int, _frame: object) -> None:
        raise KeyboardInterrupt

    def stop(number: int, frame: object) -> None:
        if os.getpid() != pid:  # a forked worker has inherited this handler
            os._exit(128 + number)
        received.append(number)
        interrupt(number, frame)

    # One that is ignored, as SIGHUP is under nohup, stays so. SIGQUIT still ends a hung analysis
    # at once; an open rig takes it for itself.
    others = set(unhandled_signals()) - {getattr(signal, "SIGQUIT", None)}
    with handling({signal.SIGINT, signal.SIGTERM, *others}, stop):
        yield received
