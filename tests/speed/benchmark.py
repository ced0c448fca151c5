"""Each job beside its peer, on the same input: python tests/speed/benchmark.py [JOB ...]

Both answers are checked. Run it on a quiet machine with 3 GB of scratch space. GNU Radio is run
with /usr/bin/python3, or the Python that GNURADIO_PYTHON names.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import dvbs2_speed
import ldpc
import numpy as np
from processes import ESN0_DB, ROLLOFF, SPS, ampbench, analyze, timed, write_capture
from released_tree import COMMIT
from scipy.signal import oaconvolve
from threadpoolctl import threadpool_limits
from transmitter import noise, true_mer_db

from ampbench.dsp.arrays import as_samples
from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.receive import llrs
from ampbench.dsp.receive.equalize.cma_sdd import adapt
from ampbench.dsp.receive.frontend.matched_filter import ConditionedCapture, Tuning, sample_at
from ampbench.dsp.transmit import shape, srrc_taps

GNURADIO = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")
PEER = Path(__file__).with_name("gnuradio_peer.py")


def best(job, repeats=7):
    """Return the least wall time, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def check(right, what):
    if not right:
        raise AssertionError(f"Wrong answer: {what}.")


def against(job, count, ours_s, peer, peer_s, target):
    rates = (f"{count / seconds / 1e6:.3g} M symbols/s" for seconds in (ours_s, peer_s))
    ratio = peer_s / ours_s
    return (
        job,
        next(rates),
        f"{peer}: {next(rates)}",
        f"{ratio:.1f}×",
        f"{target}×",
        ratio >= target,
    )


def receiver(folder):
    count, capture, out = 24_000_000, folder / "long.cf32", folder / "out.cf32"
    sent = write_capture(capture, count)
    kinds, peers = processor_kinds(folder), []
    runs = {kind: [] for kind in kinds}
    for _ in range(3):  # in turns, so that a busy spell does not fall on one side alone
        peers.append(timed(GNURADIO, PEER, "receiver", capture, out))
        os.sync()  # or the peer's output would be written to disk in our time
        for kind, env in kinds.items():
            runs[kind].append(analyze(capture, count, env))  # the first may compile
    peer_db = true_mer_db(np.fromfile(out, np.complex64)[-50_000:], np.tile(sent, 2))
    check(peer_db > ESN0_DB - 3, f"GNU Radio's MER is {peer_db:.1f} dB")
    beside = f"GNU Radio (MER {peer_db:.1f} dB)"
    for kind in kinds:
        run, mer_db = min(runs[kind])
        job = f"`analyze`{kind} (MER {mer_db:.2f} dB of {ESN0_DB})"
        yield against(job, count, run.clock_s, beside, min(peers).clock_s, 4)


def processor_kinds(folder):
    """Return the environments to run in: this processor's, and one that hides its AVX-512."""
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    wide = [name for name in found if name.startswith("AVX512") or name == "X86_V4"]
    narrow = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",  # or numba adds all that this processor has
        "NUMBA_CACHE_DIR": str(folder / "kernels"),
        "NPY_DISABLE_CPU_FEATURES": " ".join(wide),
        "OPENBLAS_CORETYPE": "Haswell",
    }
    return {"": None, " without AVX-512": os.environ | narrow} if wide else {"": None}


def dvbs2(folder):
    for name, target in ("qpsk-3/4", 4), ("16apsk-3/4", 3), ("32apsk-4/5", 3):
        ours_s, earlier_s = dvbs2_speed.compare(name, folder)
        job, ratio = f"`analyze --dvbs2`, {name}", earlier_s / ours_s
        cells = f"{ours_s:.1f} s", f"commit {COMMIT}: {earlier_s:.1f} s", f"{ratio:.1f}×"
        yield job, *cells, f"{target}×", ratio >= target


def equalizer(folder):
    rng, qam, count = np.random.default_rng(0), named_constellation("16qam"), 4_000_000
    sent = rng.choice(qam.points, count).astype(np.complex64)
    samples = np.repeat(sent + 0.1 * np.roll(sent, 1), 2) + noise(rng, 2 * count, 1e-3)
    samples = samples.astype(np.complex64)
    samples.tofile(folder / "in.cf32")

    def ours():  # in pieces, as the receiver runs it
        taps = np.eye(32)[16]
        for start in range(0, samples.size - 65_566, 65_536):
            out, taps = adapt(
                samples[start : start + 65_566], taps, qam, cma_step=1e-5, decision_step=3e-4,
                variance=0.02, block=16,
            )  # fmt: skip
        return out

    ours_s, out = best(ours, 4)
    command = GNURADIO, PEER, "cma", folder / "in.cf32", folder / "out.cf32"
    peer_s = min(float(timed(*command).output) for _ in range(2))
    theirs = np.fromfile(folder / "out.cf32", np.complex64)
    for name, symbols in ("ours", out), ("GNU Radio's", theirs):
        check(true_mer_db(symbols[-20_000:], sent[-100_000:]) > 24, f"{name} left the echo in")
    yield against("CMA+SDD, 32 taps", count, ours_s, "GNU Radio's CMA", peer_s, 10)


def soft_bits(_):
    import komm

    for name, count, variance in ("16qam", 500_000, 0.05), ("256qam", 50_000, 0.005):
        rng, qam = np.random.default_rng(0), named_constellation(name)
        symbols = rng.choice(qam.points, count) + noise(rng, count, variance)
        points = komm.Constellation(qam.points[:, None])
        labels = komm.Labeling(qam.bits_from_labels(np.arange(qam.order)).reshape(qam.order, -1))

        def peer(symbols=symbols, points=points, labels=labels, variance=variance):
            with np.errstate(divide="ignore"):
                return labels.marginalize(points.posteriors(symbols, variance))

        ours_s, ours = best(lambda s=symbols, q=qam, v=variance: llrs(s, q, v))
        peer_s, theirs = best(peer, 3)
        near = np.abs(theirs) < 500  # past that the peer overflows
        check(np.allclose(ours.ravel()[near], theirs[near], rtol=1e-4, atol=1e-3), "LLRs differ")
        check(np.isfinite(llrs(symbols, qam, 1e-30)).all(), "an LLR is not finite")
        yield against(f"Exact LLRs, {qam.order} points", count, ours_s, "komm", peer_s, 10)


def filters(_):
    count, span = 1 << 20, 64  # a span that leaves the peer an EVM of 0.06 % at worst
    sent = noise(np.random.default_rng(0), count).astype(np.complex64)
    taps = srrc_taps(ROLLOFF, SPS, span * SPS + 1).astype(np.float32)

    def shaped():
        spaced = np.zeros(count * SPS, np.complex64)
        spaced[::SPS] = sent
        return oaconvolve(spaced, taps * SPS**0.5, "same")

    ours_s, samples = best(lambda: shape(sent, sps=SPS, rolloff=ROLLOFF))
    peer_s, theirs = best(shaped)
    check(np.abs(samples - theirs)[1000:-1000].max() < 0.01, "the waveforms differ")
    yield against("SRRC shaping", count, ours_s, "`oaconvolve`", peer_s, 1.5)

    feed, tuning = ConditionedCapture(as_samples(samples), 1.0, False), Tuning(0.0, SPS, ROLLOFF)
    times = np.arange(count) * float(SPS)
    ours_s, ours = best(lambda: sample_at(feed, tuning, times)[0])
    peer_s, theirs = best(lambda: oaconvolve(samples, taps / SPS**0.5, "same")[::SPS])
    for symbols in ours, theirs:
        check(np.abs(symbols - sent)[1000:-1000].max() < 0.01, "the symbols differ")
    yield against("Matched filtering", count, ours_s, "`oaconvolve`", peer_s, 1.5)


def decoder(_):
    found = ldpc.compare()
    ours, peer = (f"{found[f'{who}_mbit_s']:.3g} Mbit/s" for who in ("ours", "peer"))
    ratio, target = found["ratio"], found["target"]
    job = "LDPC 3/4, 25 iterations"
    yield job, ours, f"scalar min-sum: {peer}", f"{ratio:.1f}×", f"{target}×", ratio >= target


def start_up(folder):
    write_capture(folder / "small.cf32", 20_000)
    help_s = min(ampbench("--help").clock_s for _ in range(5))
    small_s = min(analyze(folder / "small.cf32", 20_000)[0].clock_s for _ in range(4))
    yield "`--help`", f"{help_s:.2f} s", "", "", "0.3 s", help_s <= 0.3
    yield "`analyze`, 20,000 symbols", f"{small_s:.2f} s", "", "", "2 s", small_s <= 2


def memory(folder):
    found = []
    for count in 2_000_000, 20_000_000:
        write_capture(folder / "long.cf32", count)
        found.append(min(analyze(folder / "long.cf32", count)[0] for _ in range(2)))
    (short_s, _, short_mb, _), (long_s, _, long_mb, _) = found
    ratio = long_mb / short_mb
    job, flat = "Peak memory, 80 million samples", long_mb < 1000 and ratio <= 1.5
    yield (
        job,
        f"{long_mb:.0f} MB",
        f"8 million: {short_mb:.0f} MB",
        f"{ratio:.2f}×",
        "1 GB, 1.5×",
        flat,
    )
    job, ratio = "Time, 80 million samples", long_s / short_s
    yield (
        job,
        f"{long_s:.1f} s",
        f"8 million: {short_s:.1f} s",
        f"{ratio:.1f}×",
        "at most 10×",
        ratio <= 10,
    )


JOBS = {
    job.__name__: job
    for job in (receiver, dvbs2, equalizer, soft_bits, filters, decoder, start_up, memory)
}


def main(names):
    if set(names) - set(JOBS):
        return f"Choose from: {', '.join(JOBS)}."
    print("| Job | ampbench | Beside | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    missed = False
    for name in names or JOBS:
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            for *cells, met in JOBS[name](Path(folder)):
                print("|", " | ".join(cells), "|", "yes" if met else "NO", "|", flush=True)
                missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
