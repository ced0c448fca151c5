"""Base-band frames: a transport stream cut up, headed and scrambled (EN 302 307-1, 5.1 and 5.2)."""

import struct
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cache

import numpy as np

from ..arrays import Bits
from ..transmit.data import recur

PACKET = 188  # bytes
SYNC = 0x47
HEADER_BITS = 80
NULL_PACKET = bytes([SYNC, 0x1F, 0xFF, 0x10]).ljust(PACKET, b"\xff")
NO_PACKET_STARTS = 0xFFFF
# By the header's two bits. A stream with one of the last three sends 3 in every other frame.
ROLLOFFS = (0.35, 0.25, 0.20, 0.15, 0.10, 0.05)

_FIELDS = struct.Struct(">BBHHBH")
_LONGEST_PACKET = PACKET + 4  # with a time stamp, and a count of deleted null packets


@cache
def _scrambler() -> Bits:
    start = np.array([0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0, 1, 0, 0, 1], np.uint8)
    return recur((15, 14), start, 15 + 64800)[15:]


def scramble(bits: Bits) -> Bits:
    """Scramble a frame, or undo that."""
    return bits ^ _scrambler()[: bits.shape[-1]]


@cache
def _crc_table() -> Bits:
    """The CRC of each byte with 0, 1, 2 ... zero bytes after it."""
    table, register = np.empty((_LONGEST_PACKET, 256), np.uint8), np.arange(256)
    for row in table:
        for _ in range(8):
            register = register << 1 ^ (register >> 7) * 0x1D5
        row[:] = register
    return table


def crc8(rows: Bits) -> Bits:
    """Return the CRC-8 of each row of bytes.

    >>> hex(crc8(np.frombuffer(b"123456789", np.uint8)))
    '0xbc'
    """
    places = 256 * np.arange(rows.shape[-1])[::-1] + rows
    crc: Bits = np.bitwise_xor.reduce(_crc_table().take(places), axis=-1)
    return crc


@dataclass(frozen=True)
class BbHeader:
    """The standard's MATYPE-1, MATYPE-2, UPL, DFL, SYNC and SYNCD."""

    kind: int
    stream: int
    packet_bits: int
    data_bits: int
    sync: int
    first_packet_bit: int

    @classmethod
    def read(cls, frame: Bits) -> "BbHeader | None":
        """Return the header of a descrambled frame, or None if it is not sound."""
        raw = np.packbits(frame[:HEADER_BITS])
        header = cls(*_FIELDS.unpack(raw[:9].tobytes()))
        return None if crc8(raw) or header.data_bits > frame.size - HEADER_BITS else header

    def bits(self) -> Bits:
        """Return the header's 80 bits."""
        raw = np.frombuffer(_FIELDS.pack(*astuple(self)), np.uint8)
        return np.unpackbits(np.append(raw, crc8(raw)))

    @property
    def transport(self) -> bool:
        """Whether the frame holds transport packets, and not a generic stream."""
        sized = self.packet_bits % 8 == 0 and PACKET <= self.packet_bits // 8 <= _LONGEST_PACKET
        return self.kind >> 6 == 3 and sized

    @property
    def stream_id(self) -> int | None:
        """The stream's number, if the carrier holds several."""
        return None if self.kind & 0x20 else self.stream


def with_checks(packets: Bits) -> Bits:
    """Return a loop of packets as bits, with the CRC of the one before in each sync byte."""
    checked = packets.copy()
    checked[:, 0] = np.roll(crc8(packets[:, 1:]), 1)
    return np.unpackbits(checked.ravel())


def make_frame(stream: Bits, start: int, size: int, *, rolloff_bits: int, constant: bool) -> Bits:
    """Return a frame of `size` bits, not yet scrambled, that carries `stream` from `start` on."""
    data, to_packet = stream[start : start + size - HEADER_BITS], -start % (8 * PACKET)
    first = to_packet if to_packet < data.size else NO_PACKET_STARTS
    header = BbHeader(0xE0 | constant << 4 | rolloff_bits, 0, 8 * PACKET, data.size, SYNC, first)
    return np.pad(np.r_[header.bits(), data], (0, size - HEADER_BITS - data.size))


class Reassembler:
    """Turns frames back into whole transport packets, and hands them to `write`.

    A packet whose CRC fails is kept, with its transport error indicator set. Of several streams,
    the first is taken unless `stream_id` names one.
    """

    def __init__(self, write: Callable[[bytes], object], stream_id: int | None = None) -> None:
        self.stream_id = stream_id
        self.packets = self.bad_packets = self.generic_frames = 0
        self.streams: set[int] = set()
        self._write = write
        self._held: Bits = np.zeros(0, np.uint8)  # begins at the start of a packet
        self._last: BbHeader | None = None

    def add(self, header: BbHeader, frame: Bits) -> None:
        """Take the next descrambled frame."""
        if header.stream_id is not None:
            self.streams.add(header.stream_id)
        if not header.transport:
            self.generic_frames += 1
            return
        if self.stream_id is None:
            self.stream_id = header.stream_id
        if header.stream_id not in (None, self.stream_id) or not header.data_bits:
            return
        data, first = frame[HEADER_BITS:][: header.data_bits], header.first_packet_bit
        due = -self._held.size % header.packet_bits
        follows = first == due or (first == NO_PACKET_STARTS and due >= data.size)
        if not (follows and self._last and self._last.packet_bits == header.packet_bits):
            self.flush()
            if first >= data.size:
                return
            data = data[first:]
        self._held, self._last = np.concatenate([self._held, data]), header
        self._emit(header, max(self._held.size - 8, 0) // header.packet_bits, checked=True)

    def flush(self) -> None:
        """End a run of frames: keep a whole packet that waits for its CRC, and drop a part."""
        if self._last:
            self._emit(self._last, self._held.size // self._last.packet_bits, checked=False)
        self._held, self._last = self._held[:0], None

    def _emit(self, header: BbHeader, count: int, *, checked: bool) -> None:
        size = header.packet_bits // 8
        raw = np.packbits(self._held[: 8 * (count * size + 1)])
        self._held = self._held[8 * count * size :]
        units = raw[: count * size].reshape(count, size)
        bad = crc8(units[:, 1:]) != raw[size::size] if checked else np.zeros(count, bool)
        packets = units[:, :PACKET].copy()
        packets[:, 0] = SYNC
        packets[bad, 1] |= 0x80
        data = packets.tobytes()
        if header.kind & 0x04 and size > PACKET:  # null packets were deleted, and counted
            pairs = zip(units[:, -1] * ~bad, packets, strict=True)
            data = b"".join(NULL_PACKET * int(nulls) + packet.tobytes() for nulls, packet in pairs)
        self.packets += len(data) // PACKET
        self.bad_packets += int(bad.sum())
        if data:
            self._write(data)
