"""The DVB-S2 receiver, on frames that a transmitter of the tests' own shapes and disturbs."""

import re

import numpy as np
import pytest
from transmitter import noise, transmit

from ampbench.dsp.arrays import as_samples
from ampbench.dsp.dvbs2 import frame_tracker
from ampbench.dsp.dvbs2.frame_phase import likely_paths
from ampbench.dsp.dvbs2.plframe import Framing, headers
from ampbench.dsp.dvbs2.transmitter import packets_carried, random_payload, schedule
from ampbench.dsp.errors import InputError
from ampbench.dsp.fec import receive_frames, transmit_frames
from ampbench.dsp.receive.frontend.matched_filter import ConditionedCapture, Tuning

# The standard's thresholds; for a short frame of DVB-S2, that of the normal one plus 0.25 dB.
THRESHOLDS_DB = {
    "qpsk_1-4_short": -2.1,
    "qpsk_1-2_normal": 1.0,
    "8psk_3-5_normal": 5.5,
    "8psk_2-3_short": 6.87,
    "8apsk_5-9-l_normal": 4.73,
    "16apsk_3-4_normal": 10.21,
    "16apsk_26-45_short": 7.66,
    "32apsk_4-5_normal": 13.64,
    "32apsk_8-9_short": 15.94,
    "64apsk_5-6_normal": 16.55,
    "128apsk_3-4_normal": 17.73,
    "256apsk_32-45_normal": 18.59,
}


def received(samples, sps=2.5, **options):
    packets = []
    reception = receive_frames(samples, sps * 1e6, on_payload=packets.append, **options)
    return reception, b"".join(packets)


def frames(rng, modcod, count, *, pilots=False, rolloff=0.35):
    payload = random_payload(packets_carried(schedule(modcod, pilots=pilots), count), rng)
    return transmit_frames(payload, modcod, frames=count, pilots=pilots, rolloff=rolloff), payload


def on_air(rng, symbols, **channel):
    return transmit(rng, np.pad(symbols, 20), **{"sps": 2.5, "span": 10} | channel)


@pytest.mark.parametrize("name", THRESHOLDS_DB)
def test_gnu_radios_frames_survive_just_above_threshold(shared, name):
    golden, seed = np.load(shared / f"dvbs2/golden/{name}.npz"), list(THRESHOLDS_DB).index(name)
    rng, frame, esn0_db = np.random.default_rng(seed), golden["plframe"], THRESHOLDS_DB[name] + 1.2
    offset, ppm, count = rng.uniform(-0.2, 0.2), rng.uniform(-100, 100), 1 + (frame.size < 20000)
    symbols = np.r_[frame[-700:], np.tile(frame, count), frame[:900]]
    samples = on_air(rng, symbols, rolloff=0.25, esn0_db=esn0_db, offset=offset, ppm=ppm)
    mirrored, code = bool(seed % 2), int(golden["gold"])
    reception, payload = received(samples.conj() if mirrored else samples, scrambling_code=code)
    found = reception.figures
    assert [found[key] for key in ("modcod", "frame", "pilots")] == [
        golden[key] for key in ("modcod", "frame", "pilots")
    ]
    assert (found["frames"], found["frames_failed"], found["mirrored"]) == (count, 0, mirrored)
    assert found["mer_db"] == pytest.approx(esn0_db, abs=0.25)  # 4 deviations of 6,480 symbols
    assert found["symbol_rate_hz"] == pytest.approx(1e6 + ppm, abs=10)
    assert found["offset_hz"] == pytest.approx((-1) ** seed * offset * (1e6 + ppm), abs=20)
    data = np.packbits(golden["bbframe"])
    data = data[10 + (256 * int(data[7]) + int(data[8])) // 8 :]
    packets = data[: data.size // 188 * 188].reshape(-1, 188).copy()
    packets[:, 0] = 0x47
    assert payload == count * packets.tobytes()


def test_the_lowest_modcod_needs_no_pilots():
    rng = np.random.default_rng(1)
    symbols, payload = frames(rng, "qpsk-1/4", 5, rolloff=0.2)  # more than one stretch
    reception, got = received(on_air(rng, symbols, rolloff=0.2, esn0_db=-1.15, offset=0.1, ppm=50))
    assert (got, reception.warnings, reception.figures["rolloff"]) == (payload, (), 0.2)


@pytest.mark.parametrize(("sps", "given"), [(1.3, None), (1.6, 1e6)])
def test_under_two_samples_a_symbol_are_enough(sps, given):
    rng = np.random.default_rng(8)
    symbols, payload = frames(rng, "8psk-3/5-short", 3, rolloff=0.2)
    samples = on_air(rng, symbols, sps=sps, rolloff=0.2, esn0_db=7, offset=0.04)
    assert received(samples, sps, symbol_rate_hz=given)[1] == payload
    with pytest.raises(InputError, match=r"needs 1\.1 to"):
        received(samples, 1, symbol_rate_hz=1e6)


@pytest.mark.parametrize("which", [0, 1])
def test_a_small_rolloff_is_read_from_either_frame_of_its_pair(which):
    rng = np.random.default_rng(9)
    symbols = frames(rng, "qpsk-1/4", 2, rolloff=0.15)[0].reshape(2, -1)[which]
    reception, _ = received(on_air(rng, symbols, rolloff=0.15, esn0_db=-1))
    assert reception.figures["rolloff"] == 0.15


@pytest.mark.parametrize("drift", [-0.01, 0.01])
def test_a_search_ends_though_a_false_clock_drifts_by_many_symbols(monkeypatch, drift):
    looks, true = iter(range(3)), frame_tracker.timing_error_symbols

    def timing_error_symbols(tone):
        next(looks)  # a search that goes round in circles runs out
        late = true(tone)
        return late + drift * np.arange(late.size)

    monkeypatch.setattr(frame_tracker, "timing_error_symbols", timing_error_symbols)
    capture = ConditionedCapture(as_samples(noise(np.random.default_rng(10), 50000)), 1, False)
    assert not frame_tracker.FrameTracker(capture, Tuning(0, 2.5, 0.35), Framing(), 0).orient(50000)


def test_the_modcod_may_change_and_dummy_frames_carry_nothing():
    rng, turns = np.random.default_rng(2), ["32apsk-2/3", "dummy", "qpsk-1/2-short", "8psk-7/15"]
    symbols, payload = frames(rng, turns, 8, pilots=True, rolloff=0.1)
    kept = []
    reception, got = received(
        on_air(rng, symbols, rolloff=0.1, esn0_db=14, span=24), on_symbols=kept.append
    )
    found = reception.figures
    assert (got, found["frames"], found["dummy_frames"], found["rolloff"]) == (payload, 6, 2, 0.1)
    assert [kind["modcod"] for kind in found["modcods"]] == ["32APSK 2/3", "QPSK 1/2", "8PSK 7/15"]
    assert [piece.size for piece in kept] == [3240, 8100, 5400] * 2
    assert found["margin_db"] == pytest.approx(14 - 11.41, abs=0.25)


def test_an_echo_phase_noise_and_carrier_leakage_are_taken_out():
    rng = np.random.default_rng(3)
    symbols, payload = frames(rng, "32apsk-4/5-short", 5, rolloff=0.35)
    samples = on_air(rng, symbols + 0.1, esn0_db=18, echo=0.25, offset=0.05)
    samples *= np.exp(1j * np.cumsum(rng.normal(0, 0.004, samples.size)))
    reception, got = received(samples)
    found = reception.figures
    assert got == payload and found["mer_unequalized_db"] < 14 < 17 < found["mer_db"] < 18
    assert found["rolloff"] == 0.35


def test_rings_that_an_amplifier_has_moved_are_learnt():
    rng = np.random.default_rng(4)
    symbols, payload = frames(rng, "32apsk-4/5-short", 3)
    power = np.abs(symbols) ** 2
    bent = symbols / np.sqrt(1 + 0.4 * power) * np.exp(0.25j * power)
    assert received(on_air(rng, bent, esn0_db=21))[1] == payload


def test_lost_samples_and_a_fade_cost_only_their_own_frames():
    rng = np.random.default_rng(5)
    symbols, payload = frames(rng, "16apsk-3/4-short", 12)
    symbols[4140 + 2000 : 3 * 4140 - 10] = 0  # half of frame 1, and all of frame 2
    reception, got = received(np.delete(on_air(rng, symbols, esn0_db=13), np.s_[78000:78033]))
    found = reception.figures
    assert (found["frames"], found["frames_failed"], found["gaps"]) == (12, 3, 1)
    kept = [k for k in range(len(payload) // 188) if payload[188 * k :][:188] in got]
    spans = [{1504 * k // 11632, (1504 * k + 1503) // 11632} for k in range(len(payload) // 188)]
    assert kept == [k for k, span in enumerate(spans) if not span & {1, 2, 7}]
    assert len(got) == 188 * len(kept) and len(reception.warnings) == 2


def test_a_burst_is_found_after_silence_in_two_channels():
    rng = np.random.default_rng(6)
    symbols, payload = frames(rng, "8psk-2/3-short", 4)
    signal = np.pad(on_air(rng, symbols[:-2000]), (600000, 20000))  # the last frame is cut
    samples = np.outer([1, 0.8j], signal)
    samples[:, 590000:] += noise(rng, 2 * (signal.size - 590000), 2.5 / 4).reshape(2, -1)
    reception, got = received(samples)
    assert (reception.figures["frames"], reception.figures["frames_failed"]) == (3, 0)
    assert reception.figures["mer_db"] == pytest.approx(10 * np.log10(4 * 1.64), abs=0.15)
    assert payload.startswith(got) and "fill only samples 600,0" in reception.warnings[0]


def test_what_cannot_be_decoded_is_refused_by_its_cause():
    rng = np.random.default_rng(7)
    symbols, _ = frames(rng, "16apsk-3/4-short", 3)
    plain = np.exp(0.5j * np.pi * rng.integers(4, size=12000))
    for samples, options, cause in [
        (np.zeros(9000), {}, "all zero"),
        (noise(rng, 30000), {}, "no symbol clock"),
        (on_air(rng, plain), {}, "no whole DVB-S2 frame"),
        (on_air(rng, symbols[:4000]), {}, "no whole DVB-S2 frame"),
        (on_air(rng, symbols, esn0_db=8), {}, "0 of 3 frames decoded.*Raise the signal"),
        (on_air(rng, symbols), {"scrambling_code": 5}, "scrambling code may not be 5"),
    ]:
        reception, got = received(samples, **options)
        assert (reception.locked, reception.figures["mer_db"], got) == (False, None, b"")
        assert re.search(cause, reception.failure)


@pytest.mark.parametrize("change", ["none", "echo", "frequency"])
def test_the_short_cuts_for_steady_frames_hide_no_change(change):
    rng, count = np.random.default_rng(7), 16
    symbols, payload = frames(rng, "qpsk-3/4-short", count, pilots=True)
    samples, samples_a_frame = on_air(rng, symbols, rolloff=0.35), 2.5 * symbols.size / count
    since = np.maximum(np.arange(samples.size) - 50 - 5 * samples_a_frame, 0)  # the sixth frame
    if change == "echo":
        samples = samples + 0.05 * np.roll(samples, 3) * (since > 0)
    if change == "frequency":  # by a radian in a frame, which QPSK would still decode
        samples = samples * np.exp(1j * since / samples_a_frame)
    samples = samples + noise(rng, samples.size, 2.5e-3 * np.mean(np.abs(samples) ** 2))
    reception, got = received(samples)
    assert got == bytes(payload) and reception.figures["mer_db"] == pytest.approx(30, abs=0.15)


def test_without_pilots_the_first_path_has_the_right_count_of_turns():
    rng, layout = np.random.default_rng(3), schedule("64apsk-11/15", pilots=False)[0]
    known, points = (
        np.r_[layout.known, headers()[layout.pls]],
        layout.modcod.link.constellation.points,
    )
    for frequency in np.linspace(-1e-4, 1e-4, 40):
        sent = np.where(known == 0, rng.choice(points, known.size), known)
        phases = 2 * np.pi * frequency * np.arange(known.size)
        symbols = sent * np.exp(1j * phases) + noise(rng, known.size, 10**-1.6)
        path = next(likely_paths(symbols, known, layout.modcod, 0.0, trusted=False))
        assert path[-1] - path[0] == pytest.approx(phases[-1], abs=0.2)
