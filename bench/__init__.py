"""The harness: run a plan, judge its limits and keep the results."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .runner import run

__all__ = ["run"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `ampbench --help` answers at once.
    if name == "run":
        from .runner import run

        return run
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
