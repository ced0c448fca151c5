"""Version 0 of the iiod protocol, in front of an emulated Pluto."""

import errno
import socket
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from io import BufferedReader

from .faults import Mishap
from .pluto import NAMES, RX, TONES, TX, Key, Pluto, refuse
from .server import MAX_BLOCK_BYTES, Request

_MAX_SAMPLES = 1 << 22
_MASK = "00000003"
_DTD = """<!DOCTYPE context [<!ELEMENT context ANY><!ELEMENT context-attribute EMPTY>
<!ELEMENT device ANY><!ELEMENT channel ANY><!ELEMENT attribute EMPTY>
<!ELEMENT scan-element EMPTY><!ELEMENT debug-attribute EMPTY>
<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>
<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>
<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>
<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED name CDATA #IMPLIED>
<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>
<!ATTLIST attribute name CDATA #REQUIRED><!ATTLIST debug-attribute name CDATA #REQUIRED>]>"""


@dataclass
class _Buffer:
    """An open buffer. `blocks` are the kernel's, filled before anyone asked for them."""

    owner: socket.socket
    samples: int
    cyclic: bool
    blocks: deque[bytes] = field(default_factory=deque)


class Iiod:
    """Serves attributes on any connection, and each buffer on the one that opened it."""

    def __init__(self, pluto: Pluto) -> None:
        self._pluto = pluto
        self._buffers: dict[str, _Buffer] = {}
        self._queue_length = 4

    def dropped(self, connection: socket.socket) -> None:
        for device in [name for name, held in self._buffers.items() if held.owner is connection]:
            self._close(device)

    def read(self, stream: BufferedReader, connection: socket.socket) -> Request | None:
        words: list[str] = []
        while not words:
            if not (line := stream.readline(4096)):
                return None
            words = line.decode("latin-1").split()
        if words[0] == "EXIT":
            return None
        data = b""
        if words[0] in ("WRITE", "WRITEBUF") and words[-1].isdecimal():
            if (size := int(words[-1])) > MAX_BLOCK_BYTES:
                return None
            if words[0] == "WRITEBUF":
                connection.sendall(b"0\n")
            if len(data := stream.read(size)) < size:
                return None
        shown = " ".join(words)
        if words[0] == "WRITE":
            shown = " ".join([*words[:-1], *data[:24].decode("latin-1").strip("\0").split()])

        def answer(mishap: Mishap) -> bytes:
            fault = mishap.of(1)
            try:
                if fault == "refuse" and words[0] != "VERSION":  # which has no error form
                    raise refuse(errno.EIO)
                if fault == "ignore" and words[0] == "WRITE":
                    return b"%d\n" % len(data)
                return self._answer(words, data, connection)
            except OSError as error:
                return b"-%d\n" % (error.errno or errno.EIO)

        return Request(shown, answer, gives_block=words[0] == "READBUF")

    def _answer(self, words: list[str], data: bytes, connection: socket.socket) -> bytes:
        match words:
            case ["VERSION"]:
                return b"0.25.emulate\n"
            case ["PRINT"]:
                return _counted(self._xml().encode())
            case ["TIMEOUT", _]:
                pass
            case ["GETTRIG", _]:
                raise refuse(errno.ENOENT)
            case ["SET", device, "BUFFERS_COUNT", count] if count.isdecimal() and int(count):
                if device in self._buffers:
                    raise refuse(errno.EBUSY)
                self._queue_length = min(int(count), 64) if device == RX else self._queue_length
            case ["READ", device, *place, name]:
                value = self._attribute((device, " ".join(place), name))[0]()
                return _counted(f"{value}\0".encode())
            case ["WRITE", device, *place, name, _]:
                if (write := self._attribute((device, " ".join(place), name))[1]) is None:
                    raise refuse(errno.EACCES)
                self._fill_queue()
                write(data.decode("latin-1").strip("\0\n"))
                return b"%d\n" % len(data)
            case ["OPEN", device, count, mask, *flags] if count.isdecimal() and int(count):
                if device not in (TX, RX) or mask != _MASK:
                    raise refuse()
                if device in self._buffers:
                    raise refuse(errno.EBUSY)
                samples = min(int(count), _MAX_SAMPLES)
                self._buffers[device] = _Buffer(connection, samples, flags == ["CYCLIC"])
            case ["CLOSE", device]:
                self._own(device, connection)
                self._close(device)
            case ["WRITEBUF", device, _] if device == TX:
                buffer = self._own(device, connection)
                whole = min(len(data), 4 * buffer.samples) // 8 * 8
                if buffer.cyclic and whole:
                    self._pluto.play(data[:whole])
                return b"%d\n" % len(data)
            case ["READBUF", device, size] if device == RX and size.isdecimal():
                buffer = self._own(device, connection)
                if not self._pluto.duplex:
                    raise refuse(errno.ETIMEDOUT)
                if int(size) > 4 * buffer.samples:
                    raise refuse()
                queued = buffer.blocks.popleft() if buffer.blocks else None
                samples_read = (queued or self._pluto.digitise(buffer.samples))[: int(size)]
                return b"%d\n%s\n" % (len(samples_read), _MASK.encode()) + samples_read
            case _:
                raise refuse()
        return b"0\n"

    def _fill_queue(self) -> None:
        """Before a setting changes, take the blocks that the kernel would be holding by now."""
        if buffer := self._buffers.get(RX):
            while len(buffer.blocks) < self._queue_length:
                buffer.blocks.append(self._pluto.digitise(buffer.samples))

    def _attribute(self, key: Key) -> tuple[Callable[[], object], Callable[[str], None] | None]:
        if key not in self._pluto.attributes:
            raise refuse(errno.ENOENT)
        return self._pluto.attributes[key]

    def _own(self, device: str, connection: socket.socket) -> _Buffer:
        if device not in self._buffers or self._buffers[device].owner is not connection:
            raise refuse(errno.EBADF)
        return self._buffers[device]

    def _close(self, device: str) -> None:
        del self._buffers[device]
        if device == TX:
            self._pluto.play(None)

    def _xml(self) -> str:
        facts = {
            "hw_model": "Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)",
            "hw_serial": self._pluto.serial,
            "fw_version": "v0.32",
            "ad9361-phy,model": "ad9363a",
        }
        parts = [f'<context-attribute name="{k}" value="{v}"/>' for k, v in facts.items()]
        for device, name in NAMES.items():
            parts += [
                f'<device id="{device}" name="{name}">',
                *self._device_xml(device),
                "</device>",
            ]
        head = f'<?xml version="1.0" encoding="utf-8"?>{_DTD}'
        return f'{head}<context name="network" description="emulated">{"".join(parts)}</context>'

    def _device_xml(self, device: str) -> list[str]:
        side, form = {TX: ("OUTPUT", "S16"), RX: ("INPUT", "S12")}.get(device, ("", ""))
        scan = '<scan-element index="{}" format="le:{}/16&gt;&gt;0"/>'
        places = {f"{side} voltage{n}": [scan.format(n, form)] for n in (0, 1) if side}
        for owner, place, name in self._pluto.attributes:
            if owner == device:
                tag = "debug-attribute" if place == "DEBUG" else "attribute"
                places.setdefault(place, []).append(f'<{tag} name="{name}"/>')
        own = [*places.pop("", []), *places.pop("DEBUG", [])]
        channels = []
        for place, inside in places.items():
            kind, channel = place.lower().split()
            label = f' name="{TONES[channel]}"' if device == TX and channel in TONES else ""
            channels += [f'<channel id="{channel}" type="{kind}"{label}>', *inside, "</channel>"]
        return channels + own


def _counted(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)
