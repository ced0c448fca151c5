"""The blind receiver and the demapper."""

from .demap import llrs
from .receiver import receive
from .result import Reception, Stage

__all__ = ["Reception", "Stage", "llrs", "receive"]
