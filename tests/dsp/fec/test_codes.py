"""The codes, against GNU Radio's golden frames and the standard's tables."""

import json
import pickle

import numpy as np
import pytest

from ampbench.dsp.constellations import Constellation, named_constellation
from ampbench.dsp.errors import InputError
from ampbench.dsp.fec import CodedModulation, coded_modulation, dvb_code, modcods, named_modcod
from ampbench.dsp.fec.bch import generator
from ampbench.dsp.fec.codes import code_rates


def table(shared, name):
    return json.loads((shared / "dvbs2" / f"{name}.json").read_text())


def noisy_llrs(bits, esn0_db, rng):
    snr = 10 ** (esn0_db / 10)  # of QPSK
    return 2 * snr * (1 - 2.0 * bits) + 2 * snr**0.5 * rng.standard_normal(bits.shape)


def test_every_stage_of_every_golden_frame(shared):
    files = sorted((shared / "dvbs2/golden").glob("*.npz"))
    assert len(files) == 12
    for golden in map(np.load, files):
        link = named_modcod(str(golden["modcod"]), str(golden["frame"])).link
        assert np.array_equal(link.code.bch.encode(golden["info"])[0], golden["bch"])
        assert np.array_equal(link.code.encode(golden["info"])[0], golden["ldpc"])
        labels = golden["labels"][: link.symbols]
        assert np.array_equal(link.encode(golden["info"])[0], labels)
        signs = 1 - 2.0 * link.constellation.bits_from_labels(labels).reshape(link.symbols, -1)
        signs[::400] *= -1
        decoded = link.decode(4 * signs)
        assert decoded.good.all() and np.array_equal(decoded.bits[0], golden["info"])


def test_all_modcods_are_those_of_the_standard(shared):
    codes, points = table(shared, "bch")["codes"], table(shared, "constellations")
    rows = table(shared, "modcods")
    assert len(rows) == len(modcods()) == 107
    for row in rows:
        modcod = named_modcod(row["name"], row["frame"])
        link, outer = modcod.link, codes[row["code"]]
        assert f"{link.code.frame} {link.code.rate}" == row["code"]
        assert (link.code.bch.t, link.code.k, link.code.bch.n) == tuple(map(outer.get, "tkn"))
        assert (modcod.pls, modcod.bits) == (row["pls"], row["bits"])
        assert "".join(map(str, link.bit_order or "")) == (row["interleaver"] or "")
        expected = np.array(points[row["constellation"]]["points"]) @ [1, 1j]
        assert np.abs(link.constellation.points - expected).max() < 2e-5
        rate = row["name"].split()[1].removesuffix("-L")
        paired = coded_modulation(Constellation(expected), rate, row["frame"])
        assert (paired.code, paired.bit_order) == (link.code, link.bit_order)


def test_bch_generators_are_the_standards(shared):
    bch = table(shared, "bch")
    for frame, by_t in bch["generators"].items():
        for t, polynomial in by_t.items():
            assert generator(bch["field_degree"][frame], int(t)) == int(polynomial, 16)


def test_every_code_meets_its_checks_and_decodes_near_capacity(shared):
    rng, tables = np.random.default_rng(1), table(shared, "ldpc")
    assert len(tables) == len(code_rates("normal") + code_rates("short"))
    for entry in tables.values():
        code, k, parity = (
            dvb_code(entry["rate"], entry["frame"]),
            entry["k"],
            entry["n"] - entry["k"],
        )
        data = rng.integers(2, size=code.k)
        word = code.encode(data)[0]
        sums = word[k:] + np.r_[0, word[k:-1]]
        for group, row in enumerate(entry["rows"]):
            ones = np.flatnonzero(word[360 * group : 360 * group + 360])
            np.add.at(sums, np.add.outer(row, ones * entry["q"]) % parity, 1)
        assert not (sums % 2).any()
        # Binary capacity is under a Gaussian input's by 0 to 2.3 dB at these rates.
        rate = k / entry["n"]
        esn0_db = 10 * np.log10(4**rate - 1) + 1.6 + 2 * rate**4
        beliefs = code.ldpc.decode(noisy_llrs(word, esn0_db, rng))
        assert beliefs.valid[0] and beliefs.iterations[0] > 2, code
        assert np.array_equal(beliefs.llrs[0] < 0, word), code


@pytest.mark.parametrize("name", ["1/2 normal", "2/3 normal", "9/10 normal", "1/4 short"])
def test_bch_corrects_up_to_t_errors_and_owns_up_to_more(name):
    rng, bch = np.random.default_rng(2), dvb_code(*name.split()).bch
    data = rng.integers(2, size=bch.k)
    counts = [*range(bch.t + 3), 500]
    words = np.tile(bch.encode(data), (len(counts), 1))
    for word, count in zip(words, counts, strict=True):
        word[[0, bch.n - 1, *1 + rng.choice(bch.n - 2, 500, replace=False)][:count]] ^= 1
    decoded, corrected = bch.decode(words)
    assert corrected.tolist() == [*range(bch.t + 1), -1, -1, -1]
    assert (decoded[: bch.t + 1] == data).all()


def test_the_decoder_takes_certainty_and_erasures_but_never_vouches_for_nothing():
    rng, code = np.random.default_rng(3), dvb_code("1/2", "short")
    data = rng.integers(2, size=code.k)
    sure = np.where(code.encode(data)[0], -np.inf, np.inf)
    erased = np.where(rng.random(code.n) < 0.4, 0, sure)
    flipped = np.where(rng.random(code.n) < 0.002, -sure, sure)
    frames = [sure, erased, flipped, np.zeros(code.n), rng.normal(size=code.n)]
    decoded = code.decode(frames)
    assert decoded.good.tolist() == [True, True, True, False, False]
    assert (decoded.bits[:3] == data).all() and decoded.iterations[0] == 0
    assert code.ldpc.decode(frames).valid.tolist()[3:] == [False, False]


@pytest.mark.parametrize("bits", [1, 2, 3, 7, 11])
def test_any_order_of_constellation_goes_there_and_back(bits):
    rng, code = np.random.default_rng(bits), dvb_code("3/4", "short")
    points = Constellation(rng.normal(size=(2**bits, 2)) @ [1, 1j])
    link = pickle.loads(pickle.dumps(CodedModulation(code, points, tuple(rng.permutation(bits)))))
    data = rng.integers(2, size=(2, code.k))
    spelt = points.bits_from_labels(link.encode(data)).reshape(-1, bits)
    assert np.array_equal(link.decode(5 - 10.0 * spelt).bits, data)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dvb_code("7/8"), "no normal-frame code of rate 7/8.*3/4"),
        (lambda: dvb_code("1/0"), "no code rate"),
        (lambda: dvb_code("1/2", "medium"), "normal or short"),
        (lambda: dvb_code("1/2").encode([0, 1]), "32,208 bits"),
        (lambda: dvb_code("1/2").encode(np.full(32208, 255)), "zeros and ones"),
        (lambda: dvb_code("1/2").decode(np.full(64800, np.nan)), "not a number"),
        (lambda: named_modcod("8psk-1/2"), "8psk-3/5"),
        (lambda: named_modcod("qpsk-9/10", "short"), "normal frames only"),
        (lambda: coded_modulation(Constellation([1, 2, 3]), "1/2"), "power of two"),
        (lambda: coded_modulation(Constellation([1, 2], probabilities=[0.3, 0.7]), 0.5), "equally"),
        (lambda: CodedModulation(dvb_code(0.5), named_constellation("8psk"), (0, 1)), "0 to 2"),
    ],
)
def test_refusals_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
