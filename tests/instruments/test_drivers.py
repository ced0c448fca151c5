"""One contract for every driver, judged by what the emulated table truly carries."""

import math
import os
import re
import socket
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from racks import F_HZ, PAD_DB, RACKS, line_dbm, opened, play, power_dbm, scpi, take, tones

from ampbench.dsp.errors import InputError
from ampbench.dsp.waveform import Waveform
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.drivers import make_driver
from ampbench.instruments.emulators import Rack

VISA = ("keysight", "rs")
DOCS = Path(__file__).resolve().parents[2] / "docs"


@contextmanager
def playing(kind, waveform, level_dbm=-20, *, receiver=None, frequency_hz=F_HZ, **keys):
    """A source that plays through a cable and the pad, into a receiver that was left dirty."""
    with Rack(kind, receiver=receiver, dirty=True) as rack:
        rack.bypass()
        with opened(rack, "source") as source, opened(rack, "receiver", **keys) as analyzer:
            play(source, waveform, level_dbm, frequency_hz)
            yield rack, source, analyzer


def impatient(driver, transfer, timeout_s):
    """Shorten the time-out of one kind of transfer, so that a busy computer fails nothing else."""
    link = driver._link
    patient, patient_s = getattr(link, transfer), link._timeout_s

    def hurried(*args, **keys):
        link._timeout_s = timeout_s
        try:
            return patient(*args, **keys)
        finally:
            link._timeout_s = patient_s

    setattr(link, transfer, hurried)


@pytest.mark.parametrize("kind", RACKS)
def test_a_source_silences_what_was_left_on_and_makes_each_level_from_below(kind):
    with Rack(kind, dirty=True) as rack:
        assert rack.rf_on
        before_db = rack.rig()["before"][0].get("gain_db", -1)
        with opened(rack, "source") as source:
            assert not rack.rf_on and "EMULATED" in source.identity["serial"]
            source.load(tones(-40, 90, 91), frequency_hz=F_HZ)
            source.set_level(level_dbm=-30)
            assert not rack.rf_on
            source.rf_on()
            for level_dbm in (-30, -27.1, -27.137, -12.2):
                set_dbm = source.set_level(level_dbm=level_dbm)
                assert level_dbm - 0.011 < set_dbm <= level_dbm + 1e-6
                assert rack.input_dbm == pytest.approx(set_dbm + before_db, abs=0.03)
            assert rack.highest_dbm < -12.2 + before_db + 0.03 and not rack.bursts
            for level_dbm in (40, -200, math.nan):
                with pytest.raises(InputError, match="not sent"):
                    source.set_level(level_dbm=level_dbm)
        assert not rack.rf_on


@pytest.mark.parametrize("kind", RACKS)
def test_a_waveform_is_uploaded_once_for_many_levels(kind):
    with playing(kind, tones(5, 9), -30) as (rack, source, _):
        for level_dbm in range(-29, -20):
            source.set_level(level_dbm=level_dbm)
        assert rack.uploads == 1


@pytest.mark.parametrize("receiver", [None, *RACKS])
@pytest.mark.parametrize("kind", RACKS)
def test_any_source_works_with_any_receiver_in_true_dbm(kind, receiver):
    sent = Waveform(tones(-300).samples + 0.1 * tones(470).samples, 1e6)
    with playing(kind, sent, -10, receiver=receiver) as (rack, _, analyzer):
        capture, true_dbm = take(analyzer), rack.input_dbm - PAD_DB
    # The second Pluto's clock is 12 ppm fast, which is 29.5 of these lines at 2.4 GHz.
    moved = -29 * (receiver == "pluto")
    assert power_dbm(capture) == pytest.approx(true_dbm, abs=0.05)
    assert line_dbm(capture, -300 + moved) == pytest.approx(true_dbm - 0.043, abs=0.05)
    assert line_dbm(capture, 470 + moved) == pytest.approx(true_dbm - 20.043, abs=0.1)
    assert line_dbm(capture, 300 + moved) < true_dbm - 45  # no image, and no mirrored spectrum
    assert line_dbm(capture, moved) < true_dbm - 45  # no LO leak


@pytest.mark.parametrize("kind", RACKS)
def test_a_receiver_ranges_widely_and_never_gives_stale_samples(kind):
    with playing(kind, tones(33), -50) as (rack, source, receiver):
        for count, level_dbm in (100, -40), (10, 2), (3001, -40), (1, -20):
            source.set_level(level_dbm=level_dbm + 16 * (kind != "pluto"))
            capture = take(receiver, count)
            assert capture.samples.shape == (1, count) and not capture.clipped
            assert power_dbm(capture) == pytest.approx(rack.input_dbm - PAD_DB, abs=0.6)


@pytest.mark.parametrize("kind", RACKS)
@pytest.mark.parametrize(("count", "rate_hz"), [(7, 123456.789), (4099, 15e6), (5000, 40e6)])
def test_odd_lengths_and_rates_loop_without_a_seam(kind, count, rate_hz):
    line = max(count // 10, 1)
    with playing(kind, tones(line, count=count, rate_hz=rate_hz), 3) as (_, _, receiver):
        x = take(receiver, 3 * count + 500, rate_hz).samples[0]
    x = x * np.exp(-2j * np.pi * line / count * np.arange(x.size))
    phase = np.unwrap(np.angle(x))
    time = np.arange(x.size)
    # A dropped or repeated sample would jump by 0.6 rad.
    assert np.abs(phase - np.polyval(np.polyfit(time, phase, 1), time)).max() < 0.15


def test_a_plutos_leak_is_removed_from_inside_a_wide_signal_without_harming_it():
    lines = np.zeros(8192, complex)
    lines[np.arange(-1024, 1024)] = np.exp(2j * np.pi * np.random.default_rng(1).random(2048))
    with playing("pluto", Waveform(np.fft.ifft(lines), 16e6), -9) as (_, _, receiver):
        got = np.abs(np.fft.fft(take(receiver, 8192, 16e6).samples[0]))[np.arange(-1024, 1024)]
    assert np.abs(got / np.median(got) - 1).max() < 0.25


def test_a_pluto_with_only_the_attributes_that_it_must_have_is_enough():
    optional = "powerdown|_available|tracking|ensm|xo_|loopback|bist|input"
    with Rack("pluto") as rack:
        known = rack.instruments["source"].attributes
        for device, place, name in list(known):
            if re.search(optional, name) or (device != "iio:device0" and "sampling" in name):
                del known[device, place, name]
        with load_rig(rack.rig()) as rig:
            rig.play(tones(3, 50), input_dbm=-10)
            capture = rig.capture(1024, sample_rate_hz=1e6)
            assert power_dbm(capture) == pytest.approx(rack.output_dbm, abs=0.05)
        assert not rack.rf_on


def test_a_pluto_that_cannot_hold_off_its_bursts_is_never_tuned():
    with Rack("pluto") as rack:
        rack.inject("refuse", match="WRITE.*calib_mode", times=math.inf)
        with pytest.raises(InstrumentError, match="calibration bursts"), load_rig(rack.rig()):
            pass
        assert not rack.bursts


@pytest.mark.parametrize("kind", RACKS)
def test_an_overload_is_never_measured(kind):
    with playing(kind, tones(33)) as (rack, _, receiver):
        rack.inject("overload")
        with pytest.raises(InstrumentError, match="overloaded"):
            take(receiver)


@pytest.mark.parametrize("kind", RACKS)
@pytest.mark.parametrize("fault", ["short-block", "no-newline", "disconnect", "late", "stall"])
def test_a_receiver_recovers_and_the_next_answer_is_its_own(kind, fault):
    with playing(kind, tones(33), -10) as (rack, source, receiver):
        take(receiver)
        if fault != "no-newline":
            impatient(receiver, "receive" if kind == "pluto" else "block", 0.5)
        rack.inject(fault, match="READBUF|WAV0|DATA:MEM", delay_s=0.8)
        for level_dbm in -10, -13:
            source.set_level(level_dbm=level_dbm)
            assert power_dbm(take(receiver)) == pytest.approx(rack.input_dbm - PAD_DB, abs=0.05)
        assert rack.faults_fired == 1


@pytest.mark.parametrize("kind", RACKS)
@pytest.mark.parametrize("fault", ["disconnect", "hangup", "ignore", "refuse", "stall"])
def test_rf_off_is_confirmed_across_a_fault(kind, fault):
    with playing(kind, tones(33)) as (rack, source, _):
        rack.inject(fault)
        source.rf_off()
        assert rack.faults_fired and not rack.rf_on


@pytest.mark.parametrize("kind", RACKS)
def test_an_off_that_is_ignored_is_not_believed(kind):
    with playing(kind, tones(33)) as (rack, source, _):
        rack.inject("ignore", role="source", times=math.inf)
        with pytest.raises(InstrumentError, match="not confirmed off"):
            source.rf_off()


@pytest.mark.parametrize("kind", VISA)
def test_every_digit_is_sent(kind):
    with playing(kind, tones(1), frequency_hz=2_400_000_123) as (rack, _, _):
        assert float(scpi(rack.table("source")["address"], "FREQ?")) == 2_400_000_123


@pytest.mark.parametrize("kind", VISA)
def test_another_instrument_at_the_address_is_only_asked_who_it_is(kind):
    with Rack(kind) as rack:
        wrong = make_driver("source", rack.table("supply"))
        with pytest.raises(InstrumentError, match="says that it is"):
            wrong.open()
        assert rack.log == [("supply", "*IDN?")]


@pytest.mark.parametrize("kind", VISA)
def test_a_sensor_reads_in_dbm_at_the_carrier(kind):
    with playing(kind, tones(3, 8), 5) as (rack, source, _), opened(rack, "power_meter") as meter:
        rack.inject("hangup", match="FETC|READ")
        assert meter.measure_dbm(frequency_hz=F_HZ) == pytest.approx(5 - 1 - PAD_DB, abs=0.01)
        source.rf_off()
        assert meter.measure_dbm(frequency_hz=F_HZ) < -65


@pytest.mark.parametrize("kind", VISA)
def test_a_supply_switches_one_output_and_arms_its_trip(kind):
    with Rack(kind, powered=False, dirty=True) as rack, opened(rack, "supply") as supply:
        supply.switch_on(3, voltage_v=12, current_limit_a=0.1)
        assert [rack.supply_on(n) for n in (1, 2, 3)] == [False, False, True]
        reading = supply.measure(3)
        assert (reading.voltage_v, reading.current_a, reading.tripped) == (12, 0.012, False)
        supply.switch_on(1, voltage_v=28, current_limit_a=0.5)
        rack.inject("over-current")
        assert supply.measure(1).tripped and not rack.supply_on(1)
        rack.inject("disconnect")
        supply.switch_off(3)
        assert not rack.supply_on(3)
        with pytest.raises(InputError, match="no output 9"):
            supply.measure(9)


@pytest.mark.parametrize(
    ("driver", "address"),
    [("pluto", a) for a in ("", "ip:", "usb:", "local:", "pluto.local", "ip:0.0.0.0", "ip:h:99999")]
    + [("rs", a) for a in ("", "?*", "TCPIP::INSTR", "TCPIP::?*::INSTR", "USB::1::2::INSTR")],
)
def test_an_address_that_a_library_would_search_for_is_refused(driver, address):
    with pytest.raises(InputError, match="address"):
        make_driver("source", {"driver": driver, "address": address})


def test_one_pluto_cannot_take_both_roles_on_its_usb_interface():
    rig = {role: {"driver": "pluto", "address": "usb:1.2.5"} for role in ("source", "receiver")}
    rig["amplifier"] = {"frequency_hz": F_HZ, "gain_db": 20, "saturated_dbm": 0}
    rig["amplifier"] |= {"max_input_dbm": -20, "max_peak_input_dbm": -10}
    with pytest.raises(InputError, match=r"receiver\.address.*ip: address"):
        load_rig(rig)  # which touches nothing
    rig["receiver"]["address"] = "usb:1.3.5"
    load_rig(rig)


def test_a_pluto_is_given_time_to_take_a_long_waveform():
    with Rack("pluto") as rack, opened(rack, "source") as source:
        rack._servers["source"]._after = lambda: None  # or it would filter the loop meanwhile
        impatient(source, "play", 0.5)
        source.load(tones(33, count=400_000), frequency_hz=F_HZ)
        source.set_level(level_dbm=-30)
        rack.inject("late", match="WRITEBUF", delay_s=0.7)
        source.rf_on()
        assert rack.faults_fired and rack.rf_on


def test_a_pluto_waits_for_the_buffer_of_a_connection_that_is_going():
    with Rack("pluto") as rack, opened(rack, "receiver") as receiver:
        port = int(rack.table("source")["address"].rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port)) as going:
            going.sendall(b"OPEN iio:device3 1024 00000003\r\n")
            assert going.recv(2) == b"0\n"

            def leave():
                if sum(text.startswith("OPEN") for _, text in rack.log) > 1:
                    going.close()

            rack._servers["source"]._after = leave
            assert take(receiver).samples.shape == (1, 1024)


def test_without_libiio_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", None)
    with Rack("pluto") as rack:
        with pytest.raises(InstrumentError, match="apt install libiio0") as caught:
            load_rig(rack.rig()).__enter__()
        assert not rack.log and str(caught.value).count("apt install") == 1


def test_the_driver_in_the_docs_registers_and_runs(tmp_path, monkeypatch):
    page = (DOCS / "drivers.md").read_text()
    code = re.search(r"```python\n(# my_lab.py.*?)```", page, re.DOTALL)[1]
    group, entry = re.search(r'entry-points."(.*)"]\n(.*)', page).groups()
    assert len(code.splitlines()) < 50
    (tmp_path / "my_lab.py").write_text(code)
    (info := tmp_path / "my_lab-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-lab\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[{group}]\n{entry.replace(chr(34), '')}\n")
    monkeypatch.syspath_prepend(os.fspath(tmp_path))
    with Rack("rs") as rack:
        tables = rack.rig()
        tables["receiver"] |= {"driver": "my-analyzer", "reference_dbm": -5}
        with load_rig(tables) as rig:
            rig.play(tones(3, 50), input_dbm=-10)
            capture = rig.capture(1024, sample_rate_hz=1e6)
            assert power_dbm(capture) == pytest.approx(rack.output_dbm, abs=0.02)
            assert capture.calibrated and capture.usable_hz == 0.8e6
