"""The state that every page shows. It keeps only the latest of each part, so nothing queues."""

import base64
import json
import threading
from collections.abc import Callable

import numpy as np

from ..plain import plain


class Board:
    """Named parts, each as JSON. `on_change` is called in the thread that changed one."""

    def __init__(self) -> None:
        self._lock, self._parts = threading.Lock(), dict[str, str]()
        self.on_change: Callable[[], None] = lambda: None

    def put(self, **parts: object) -> None:
        """Replace some parts, all at once."""
        texts = {name: json.dumps(plain(part), allow_nan=False) for name, part in parts.items()}
        with self._lock:
            self._parts = self._parts | texts
        self.on_change()

    def parts(self) -> dict[str, str]:
        """Return every part as it is now. The result never changes."""
        return self._parts


def packed(values: object) -> str:
    """Return numbers as base64 of little-endian float32, which is far quicker than JSON's own."""
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()
