"""The harness: run a plan, judge its limits and keep the results."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .analysis import analyze
    from .runner import run

__all__ = ["analyze", "run"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `ampbench --help` answers at once.
    if name == "run":
        from .runner import run

        return run
    if name == "analyze":
        from .analysis import analyze

        return analyze
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
