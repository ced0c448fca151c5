"""The receiver against closed forms: python tests/speed/receiver_accuracy.py"""

import sys
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from links import Sent
from transmitter import noise, true_mer_db


def gray_qam_ber(order, esn0_db):
    """Return the exact BER of square Gray QAM, from the bits that differ along one axis."""
    side = round(order**0.5)
    place, sigma = np.arange(side), np.sqrt((order - 1) / 3 / 10 ** (esn0_db / 10))
    edges = np.r_[-np.inf, 2 * place[1:] - 1, np.inf]
    chances = np.diff(norm.cdf((edges - 2 * place[:, None]) / sigma), axis=1)
    gray = place ^ place >> 1
    return np.sum(chances * np.bitwise_count(gray ^ gray[:, None])) / side / np.log2(side)


def white_noise(name, order, esn0_db):
    sent = Sent(name, 1_000_000, sps=2.3, esn0_db=esn0_db, offset=0.05, ppm=50, span=16)
    figures = sent.figures(reference=sent.labels)
    loss_db = esn0_db - brentq(lambda db: gray_qam_ber(order, db) - figures["ber"], 0, 40)
    error_db = figures["mer_db"] - esn0_db
    print(f"{name} at {esn0_db} dB: BER {loss_db:+.3f} dB behind theory, MER {error_db:+.3f} dB")
    return abs(loss_db) < 0.1 and abs(error_db) < 0.15


def clean(name):
    sent = Sent(name, 40_000, sps=3.3, rolloff=0.25, offset=0.05, ppm=50, span=200)
    evm_pct = sent.figures()["evm_rms_pct"]
    print(f"{name}, clean: EVM {evm_pct:.4f} %")
    return evm_pct < 0.05


def four_channels():
    sent, found = Sent("16qam", 40_000, offset=0.04), []
    paths = [np.roll(sent.samples, n) * 1j**n + noise(sent.rng, 160_000, 0.1) for n in (0, 1, 6, 3)]
    for samples in paths[0], np.array(paths):
        sent.figures(samples)
        found.append(true_mer_db(sent.received, sent.symbols))
    print(f"Four channels gain {found[1] - found[0]:.2f} dB")
    return found[1] - found[0] > 5.5


if __name__ == "__main__":
    links = ("qpsk", 4, 8), ("16qam", 16, 15), ("64qam", 64, 21), ("256qam", 256, 27)
    met = [white_noise(*link) for link in links]
    met += [clean(name) for name in ("qpsk", "32apsk-4/5", "256qam")]
    sys.exit(not all([*met, four_channels()]))
