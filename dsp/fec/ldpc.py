"""DVB's LDPC codes (EN 302 307-1, 5.3.2), and layered belief propagation (Hocevar) in 8 bits.

    a [+] b = sign(a b) (min(|a|, |b|) + ln(1 + exp(-|a| - |b|)) - ln(1 + exp(-||a| - |b||)))

Bits come in groups of 360, and checks in layers of 360. An edge joins a group to a layer with a
cyclic shift, so the checks of a layer are updated side by side in the processor's vector lanes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Bits, Ints, Reals
from ..errors import InputError
from ..numerics import simd_int8 as v
from ..numerics.kernels import inlined, kernel
from ..numerics.simd import aligned
from ..numerics.simd_int8 import LANES

GROUP = 360
MAX_ITERATIONS = 1000
_CHUNKS = -(-GROUP // LANES)
# A group is stored with room before it, and its first lanes again after it, so that a shifted
# vector is one load.
_STRIDE = 512
_STEPS = 8  # to a unit of LLR
_STRONGEST = 63  # a message: the difference of two must fit in a byte
_KNEE = 22  # tuned: ln(1 + exp(-x)) is taken as (_KNEE - x) / 4, in steps

Bytes = NDArray[np.int8]


class Beliefs(NamedTuple):
    """Frames after decoding: each bit's LLR, whether every check holds, and the iterations run."""

    llrs: Reals
    valid: NDArray[np.bool_]
    iterations: Ints


def checked_bits(bits: ArrayLike, length: int) -> Bits:
    """Return one frame, or frames by bits, as frames by bits."""
    frames = np.atleast_2d(bits)
    if frames.ndim != 2 or frames.shape[1] != length:
        raise InputError(f"Got bits of shape {np.shape(bits)}. Give frames of {length:,} bits.")
    unsigned = frames.dtype.kind in "bu"  # for which one quick pass tells
    if frames.max(initial=0) > 1 if unsigned else ((frames != 0) & (frames != 1)).any():
        raise InputError("Bits are zeros and ones. Unpack bytes with numpy.unpackbits.")
    return np.ascontiguousarray(frames, np.uint8)


class Ldpc:
    """A code of `n` bits, from the standard's table of parity addresses."""

    def __init__(self, n: int, rows: Sequence[Sequence[int]]) -> None:
        self.n, self.k = n, GROUP * len(rows)
        self.layers = (n - self.k) // GROUP
        # (layer, group, shift): check `lane` of the layer takes bit `lane - shift` of the group.
        self.edges = [
            (x % self.layers, group, x // self.layers)
            for group, row in enumerate(rows)
            for x in row
        ]

    def encode(self, bits: ArrayLike) -> Bits:
        """Append the parity to each frame of `k` bits."""
        frames = checked_bits(bits, self.k)
        words = np.empty((len(frames), self.n), np.uint8)
        words[:, : self.k] = frames
        _append_parity(words, self._edge_table, self.layers)
        return words

    def decode(self, llrs: ArrayLike, *, iterations: int = 50, stop_early: bool = True) -> Beliefs:
        """Decode frames of LLRs, ln(P(0) / P(1)). They must be true to scale within about 2 dB."""
        given = np.ascontiguousarray(np.atleast_2d(llrs), np.float32)
        if given.ndim != 2 or given.shape[1] != self.n:
            raise InputError(f"Got LLRs of shape {np.shape(llrs)}. Give frames of {self.n:,}.")
        if given.size and np.isnan(given.max()):
            raise InputError("An LLR is not a number. Give 0 for a bit that was not received.")
        if not 1 <= iterations <= MAX_ITERATIONS:
            raise InputError(f"Got {iterations} iterations. Give 1 to {MAX_ITERATIONS}.")
        degrees, places = self._schedule
        out = Beliefs(np.empty_like(given), np.empty(len(given), bool), np.empty(len(given), int))
        beliefs = aligned((self.n // GROUP + 1) * _STRIDE, np.int8)  # a copy spills past its group
        messages = aligned(len(places) * LANES, np.int8)
        extrinsic = aligned(int(degrees.max()) * LANES, np.int8)
        live = np.where(np.arange(_CHUNKS * LANES) < GROUP, _STRONGEST, 0).astype(np.int8)
        groups = beliefs.reshape(-1, _STRIDE)[:-1]
        for index, frame in enumerate(given):
            _quantize(frame, self.layers, groups)
            messages.fill(0)
            valid, out.iterations[index] = _decode(
                beliefs, messages, extrinsic, live, degrees, places, int(iterations), stop_early
            )
            # A bit of which nothing is known would read as 0, and all zeros is a codeword.
            out.valid[index] = _read_out(groups, self.layers, out.llrs[index]) > self.k and valid
        return out

    @cached_property
    def _edge_table(self) -> Ints:
        return np.array(self.edges)

    @cached_property
    def _schedule(self) -> tuple[Ints, Ints]:
        """Return each layer's edge count, and where each vector and its second copy are stored."""
        first, last = self.k // GROUP, self.layers - 1
        layers = [[(first + at - 1, 0), (first + at, 0)] for at in range(self.layers)]
        layers[0][0] = (first + last, 1)
        for layer, group, shift in self.edges:
            layers[layer].append((group, shift))
        places = []
        for edges in layers:
            groups, shifts = np.array(edges).T
            lane = (LANES * np.arange(_CHUNKS)[:, None] - shifts) % GROUP
            place = groups * _STRIDE + LANES + lane
            copy = np.select([lane < LANES, lane > GROUP - LANES], [place + GROUP, place - GROUP])
            places.append(np.column_stack([place.ravel(), copy.ravel()]))
        return np.array([len(edges) for edges in layers]), np.vstack(places).astype(np.int32)


@kernel
def _append_parity(words: Bits, edges: Ints, layers: int) -> None:
    """Add up the data bits of each check, and accumulate: p[i] = p[i - 1] + check[i]."""
    for word in words:
        checks = np.zeros((layers, GROUP), np.uint8)
        for edge in range(len(edges)):
            layer, group, shift = edges[edge, 0], edges[edge, 1], edges[edge, 2]
            row, bits = checks[layer], word[GROUP * group :]
            later, wrapped = row[shift:], bits[GROUP - shift :]
            for lane in range(later.size):
                later[lane] ^= bits[lane]
            for lane in range(shift):
                row[lane] ^= wrapped[lane]
        parity, so_far = word[word.size - checks.size :], 0
        for lane in range(GROUP):
            for layer in range(layers):
                so_far ^= checks[layer, lane]
                parity[np.uint64(lane * layers + layer)] = so_far


@inlined
def _in_steps(llr: np.float32) -> np.int8:
    most = np.float32(2 * _STRONGEST)
    return np.int8(np.int32(np.rint(min(max(llr * np.float32(_STEPS), -most), most))))


@kernel
def _quantize(llrs: Reals, layers: int, groups: Bytes) -> None:
    """Lay a frame out in groups of 8-bit LLRs. The parity has a group for each layer."""
    data = len(groups) - layers
    for group in range(len(groups)):
        row = groups[group, LANES:]
        if group < data:
            own = llrs[group * GROUP :]
            for lane in range(GROUP):
                row[lane] = _in_steps(own[lane])
        else:
            own = llrs[data * GROUP + group - data :]
            for lane in range(GROUP):
                row[lane] = _in_steps(own[np.uint64(lane * layers)])
        for lane in range(LANES):
            row[GROUP + lane] = row[lane]


@kernel
def _read_out(groups: Bytes, layers: int, llrs: Reals) -> int:
    """Undo `_quantize`, and return how many LLRs are not 0."""
    data, known, step = len(groups) - layers, 0, np.float32(1 / _STEPS)
    for group in range(len(groups)):
        row = groups[group, LANES:]
        if group < data:
            own = llrs[group * GROUP :]
            for lane in range(GROUP):
                own[lane] = np.float32(row[lane]) * step
        else:
            own = llrs[data * GROUP + group - data :]
            for lane in range(GROUP):
                own[np.uint64(lane * layers)] = np.float32(row[lane]) * step
        for lane in range(GROUP):
            known += row[lane] != 0
    return known


@inlined
def _box_plus(a: Any, b: Any) -> Any:
    """Return the size of the LLR of the sum of two bits, for sizes a <= b < 128."""
    knee = v.splat(_KNEE + 2)  # with half a step, so that the quarters round
    gain, loss = v.excess(knee, v.add(a, b)), v.excess(knee, v.subtract(b, a))
    return v.excess(v.add(a, v.quarter(gain)), v.quarter(loss))


@kernel
def _decode(
    beliefs: Bytes,
    messages: Bytes,
    extrinsic: Bytes,
    live: Bytes,
    degrees: Ints,
    places: Ints,
    iterations: int,
    stop_early: bool,
) -> tuple[bool, int]:
    # The first check has no parity bit before it. Its lane wraps round to the frame's last bit,
    # which is made a certain zero for as long as that check is looked at.
    wrapped = places[0, 0]
    done = 0
    while True:
        if stop_early or done == iterations:
            last_bit, at, valid = beliefs[wrapped], 0, True
            beliefs[wrapped] = 127
            for chunk in range(degrees.size * _CHUNKS):
                signs = v.splat(0)
                for _ in range(degrees[chunk // _CHUNKS]):
                    signs = v.xor(signs, v.load(beliefs, places[np.uint64(at), 0]))
                    at += 1
                valid = not v.any_negative(signs)
                if chunk == _CHUNKS - 1 or not valid:
                    beliefs[wrapped] = last_bit
                if not valid:
                    break
            if valid or done == iterations:
                return valid, done
        done += 1
        last_bit, at = beliefs[wrapped], 0
        beliefs[wrapped], messages[0] = 127, 0
        for layer in range(degrees.size):
            degree = degrees[layer]
            for chunk in range(_CHUNKS):
                signs = v.splat(0)
                least = second = third = fourth = v.splat(127)
                for edge in range(degree):
                    belief = v.load(beliefs, places[np.uint64(at + edge), 0])
                    incoming = v.subtract_clipped(belief, v.load(messages, (at + edge) * LANES))
                    v.store(extrinsic, edge * LANES, incoming)
                    signs, size = v.xor(signs, incoming), v.magnitude(incoming)
                    least, size = v.smaller(least, size), v.larger(least, size)
                    second, size = v.smaller(second, size), v.larger(second, size)
                    third, size = v.smaller(third, size), v.larger(third, size)
                    fourth = v.smaller(fourth, size)
                # The four weakest inputs all but settle a check. The weakest hears from the
                # other three, and the rest hear from all four.
                others = _box_plus(_box_plus(second, third), fourth)
                every = _box_plus(v.smaller(least, others), v.larger(least, others))
                limit = v.load(live, chunk * LANES)
                others, every = v.smaller(others, limit), v.smaller(every, limit)
                for edge in range(degree):
                    incoming = v.load(extrinsic, edge * LANES)
                    size = v.where_equal(v.magnitude(incoming), least, others, every)
                    old = v.load(messages, (at + edge) * LANES)
                    change = v.subtract(v.with_sign(size, v.xor(signs, incoming)), old)
                    # Read again, because a layer may hold a group twice.
                    place, copy = places[np.uint64(at + edge), 0], places[np.uint64(at + edge), 1]
                    before = v.load(beliefs, place)
                    after = v.store(beliefs, place, v.add_clipped(before, change))
                    if copy:
                        v.store(beliefs, copy, after)
                    # Keep only what was really added, so that clipping never erodes a belief.
                    v.store(messages, (at + edge) * LANES, v.add(old, v.subtract(after, before)))
                at += degree
            if layer == 0:
                beliefs[wrapped] = last_bit
