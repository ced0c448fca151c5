"""Seeded nonsense for the SCPI link, the emulators and the guard."""

import re
import socket
import threading
import tracemalloc
from contextlib import closing, suppress

import numpy as np
import pytest
from racks import RACKS, power_dbm, rf_rack, tables, tones

from ampbench.dsp.errors import InputError
from ampbench.dsp.transmit import shape
from ampbench.dsp.waveform import Waveform
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.drivers import VisaSettings
from ampbench.instruments.drivers.visa import Scpi
from ampbench.instruments.emulators import Rack


def ask(reply, read):
    """Return what `read` makes of one reply. With none, the server hangs up."""
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def serve():
            with suppress(OSError), listener.accept()[0] as link, link.makefile("rb") as stream:
                for answer in b"A,B,C,D\n", b"1\n", reply:
                    stream.readline()
                    link.sendall(answer)
                if reply:
                    stream.read()

        threading.Thread(target=serve, daemon=True).start()
        address = f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        with closing(Scpi(VisaSettings(driver="any", address=address), "B")) as link:
            link.identify()
            return read(link)


@pytest.mark.parametrize("end", [b"", b"\n", b"\r\n"])
@pytest.mark.parametrize("head", [b"#3512", b"#9000000512", b"#(512)"])
def test_a_block_full_of_newlines_comes_whole(head, end):
    data = bytes(np.random.default_rng(1).choice([10, 13, 35, 0], 512).astype(np.uint8))
    assert ask(head + data + end, lambda link: link.block("D?")) == data


def test_a_broken_reply_is_an_instrument_fault_and_allocates_nothing():
    rng = np.random.default_rng(2)
    heads = [b"#0", b"#9999999999", b"#(99999999999)", b"#(12", b"#2-1", b"#A", b"1,2,3", b"#41e3 "]
    ask(b"1\n", lambda link: link.number("N?"))  # so that no import is counted
    tracemalloc.start()
    try:
        for head in heads:
            with pytest.raises(InstrumentError, match="block"):
                ask(head + b" " + rng.bytes(40) + b"\n", lambda k: k.block("D?", expected_bytes=80))
        for reply in [b"", b"\n", b"9.91E37\n", b"nan\n", b"-inf\n", b"1;2\n", b"\xff\xfe\x00\n"]:
            with pytest.raises(InstrumentError):
                ask(reply, lambda link: link.number("N?"))
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


ODD = ["0", "-1", "1e99", "1e-99", "nan", "99999999999", "''", '"', "#9999999999", "#15ab", "", "é"]


@pytest.mark.parametrize("kind", RACKS)
def test_an_emulator_outlives_mangled_commands(kind, monkeypatch):
    rng, crashes = np.random.default_rng(3), []
    monkeypatch.setattr(threading, "excepthook", lambda crash: crashes.append(crash.exc_value))

    def measure():
        with load_rig(tables(rack, switched=True)) as rig:
            rig.play(tones(3, 40), input_dbm=-20)
            rig.meter_dbm()
            return power_dbm(rig.capture(1024, sample_rate_hz=1e6))

    with Rack(kind) as rack:
        before_dbm = measure()
        for role, command in sorted(set(rack.log)) * 4:
            words = re.split(r"([ ,;])", command)
            words[2 * rng.integers(len(words) // 2 + 1)] = rng.choice(ODD)
            text = "".join(words)
            if words[0] == "WRITE":  # as iiod wants it: the length, then the value
                place, _, value = text.rpartition(" ")
                text = f"{place} {len(value.encode())}\r\n{value}"
            port = int(re.findall(r"\d+", rack.table(role)["address"])[-1])
            with (
                socket.create_connection(("127.0.0.1", port), 60) as link,
                suppress(ConnectionError),
            ):
                link.sendall(f"{text}\n".encode())
                link.shutdown(socket.SHUT_WR)
                while link.recv(1 << 16):
                    pass
        assert measure() == pytest.approx(before_dbm, abs=0.05) and not crashes


@pytest.mark.parametrize("kind", RACKS)
def test_no_port_ever_gets_more_than_its_rating(kind):
    """Levels crowd round the ceiling, and the emulator says what truly arrived."""
    rng, played, refused = np.random.default_rng(4), 0, 0
    for _ in range(4):
        with rf_rack(kind) as rack:
            stage = rack.rig()["before"][0]
            gain_db = stage.get("gain_db", -1)
            # The stage's ratings, as the levels that they allow at the amplifier.
            means, peaks = rng.uniform(-20, -5, 2).tolist(), rng.uniform(-16, 0, 3).tolist()
            stage |= {"max_input_dbm": means[0] - gain_db, "saturated_dbm": peaks[0]}
            stage["max_peak_input_dbm"] = peaks[1] - gain_db
            rated = {"max_input_dbm": means[1], "max_peak_input_dbm": peaks[2]}
            with load_rig(tables(rack, before=stage, amplifier=rated)) as rig:
                rack._table.highest_dbm = rack._table.highest_peak_dbm = -np.inf
                for _ in range(3):
                    lines, width = np.zeros(512, complex), rng.integers(1, 150)
                    lines[np.arange(-width, width)] = np.exp(2j * np.pi * rng.random(2 * width))
                    waveform = Waveform(np.fft.ifft(lines) * 10 ** rng.uniform(-3, 3), 1e6)
                    for above_db in rng.uniform(-3, 0), 0, rng.uniform(0.16, 3):
                        try:
                            rig.play(waveform, input_dbm=rig.ceiling_dbm(waveform) + above_db)
                            played += 1
                        except InputError:
                            refused += 1
            # A converter's ripple and a crest between two grids are worth this much.
            assert rack.highest_dbm < min(means) + 0.03 and rack.highest_peak_dbm < min(peaks) + 0.2
    assert (played, refused) == (24, 12)


@pytest.mark.parametrize("kind", ["pluto", "rs"])
def test_a_cut_crest_that_grows_back_in_the_sources_filter_stays_within_the_rating(kind):
    noise = np.random.default_rng(1).standard_normal(4096).view(complex)
    x = shape(noise, sps=12, rolloff=0.2)
    x *= np.minimum(1, 2.24 * np.std(x) / np.abs(x))  # cut 7 dB above the mean
    waveform = Waveform(x, 100e6)
    with Rack(kind) as rack:
        rig = tables(rack, amplifier={"max_peak_input_dbm": -4, "ramp_step_db": 10})
        rig["source"]["bandwidth_hz"] = 18e6
        with load_rig(rig) as opened:
            opened.play(waveform, input_dbm=opened.ceiling_dbm(waveform))
        assert -4.5 < rack.highest_peak_dbm < -4
