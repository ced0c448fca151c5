"""How the inner loops are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., object])

# Every liberty of "fast math" but assuming that values are finite, which would hide a divergence.
_LIBERTIES = {"reassoc", "contract", "nsz", "arcp", "afn"}


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and keep the machine code for the next process.

    Where the package's folder is read-only, numba keeps it in the user's cache folder. Dividing
    by zero gives infinity, as in numpy, and no index is checked.
    """
    options = {"nogil": True, "fastmath": _LIBERTIES, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder at all can be written
        return cast(_Function, numba.njit(**options)(function))


def inlined(function: _Function) -> _Function:
    """Compile a small helper into each kernel that calls it.

    It counts no references to its arrays, which would cost more than its work, so it can make none.
    """
    options = {"fastmath": _LIBERTIES, "error_model": "numpy", "forceinline": True}
    return cast(_Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **options)(function))
