"""The LDPC decoder against a plain scalar float min-sum one, on one core.

Both decode the same frames of the 64,800-bit rate-3/4 code, for 25 iterations with no early stop,
from float LLRs to bits. Rates count information bits, against processor time.
"""

import time

import numba
import numpy as np

from ampbench.dsp.fec import dvb_code

ITERATIONS, ESN0_DB, TARGET = 25, 4.5, 15


@numba.njit(cache=True, fastmath=True)
def min_sum(llrs, starts, bits, iterations):
    """Layered, normalised min-sum, one edge at a time. With branches it would be far slower."""
    beliefs, messages = llrs.copy(), np.zeros(bits.size, np.float32)
    for _ in range(iterations):
        for check in range(starts.size - 1):
            least, second, sign = np.float32(1e30), np.float32(1e30), np.float32(0.8)
            for edge in range(starts[check], starts[check + 1]):
                told = beliefs[bits[edge]] = beliefs[bits[edge]] - messages[edge]
                sign *= np.copysign(np.float32(1), told)
                least, second = min(least, abs(told)), min(second, max(least, abs(told)))
            for edge in range(starts[check], starts[check + 1]):
                told = beliefs[bits[edge]]
                size = least + (second - least) * np.float32(abs(told) == least)
                messages[edge] = sign * np.copysign(size, told)
                beliefs[bits[edge]] = told + messages[edge]
    return beliefs < 0


def checks(ldpc):
    """Return where each check's edges start, and the bit of each edge."""
    lane, parity = np.arange(360), np.arange(ldpc.n - ldpc.k)
    rows = [layer + ldpc.layers * ((lane + shift) % 360) for layer, _, shift in ldpc.edges]
    rows = np.concatenate([*rows, parity, parity[1:]])
    bits = [360 * group + lane for _, group, _ in ldpc.edges]
    bits = np.concatenate([*bits, ldpc.k + parity, ldpc.k + parity[:-1]])
    starts = np.r_[0, np.cumsum(np.bincount(rows))]
    return starts.astype(np.uint32), bits[np.argsort(rows, kind="stable")].astype(np.uint32)


def best_rate(decode, llrs, words, k):
    seconds = []
    for _ in range(3):  # the first compiles
        start = time.process_time()
        bits = decode(llrs)
        seconds.append(time.process_time() - start)
        if not np.array_equal(bits, words):
            raise AssertionError("A decoder gave the wrong codeword.")
    return len(llrs) * k / min(seconds) / 1e6


def compare():
    """Return both rates in Mbit/s, and their ratio."""
    rng, ldpc, snr = np.random.default_rng(1), dvb_code("3/4").ldpc, 10 ** (ESN0_DB / 10)
    words = ldpc.encode(rng.integers(2, size=(32, ldpc.k)))
    llrs = np.float32(2 * snr * (1 - 2.0 * words) + 2 * snr**0.5 * rng.normal(size=words.shape))
    graph = checks(ldpc)

    def ours(frames):
        return ldpc.decode(frames, iterations=ITERATIONS, stop_early=False).llrs < 0

    def plain(frames):
        return [min_sum(frame, *graph, ITERATIONS) for frame in frames]

    # In turns, so that a busy spell on the host does not fall on one side alone.
    turns = [
        (best_rate(ours, llrs, words, ldpc.k), best_rate(plain, llrs[:4], words[:4], ldpc.k))
        for _ in range(5)
    ]
    rate, peer = np.max(turns, axis=0)
    return {"ours_mbit_s": rate, "peer_mbit_s": peer, "ratio": rate / peer, "target": TARGET}


if __name__ == "__main__":
    text = "ampbench {ours_mbit_s:.0f} Mbit/s, scalar min-sum {peer_mbit_s:.2f}: {ratio:.1f} times"
    print(text.format_map(compare()), f"(target {TARGET})")
