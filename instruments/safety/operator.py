"""Steps that need a person."""

import sys
from collections.abc import Callable

from ...dsp.errors import InputError
from ..stopwatch import doing

Ask = Callable[[str], str]


def at_terminal() -> bool:
    """Say whether a person could answer a question."""
    return sys.stdin is not None and not sys.stdin.closed and sys.stdin.isatty()


def ask_at_terminal(question: str) -> str:
    """Return the line that the operator types, or refuse when nobody is there."""
    if at_terminal():
        print(question, file=sys.stderr, flush=True)
        if line := sys.stdin.readline():
            return line.strip()
    raise InputError(
        f"This step needs a person, and nobody is at a terminal: '{question.partition('.')[0]}'. "
        "Run it from one."
    )


def confirm(ask: Ask, request: str) -> None:
    """Go on only once the operator says that something is done."""
    with doing("settling"):
        answer = ask(f"{request} Then type yes, or anything else to stop.")
    if answer.lower() not in ("y", "yes"):
        raise InputError(f"The operator did not confirm {request!r}. RF was not turned on.")
