"""Every shipped profile against its emulator, which was written apart from it."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
from racks import opened, play, power_dbm, take, tones, until

from ampbench.dsp.errors import InputError
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.drivers import make_driver
from ampbench.instruments.emulators import Rack
from ampbench.instruments.roles import AnalyzerSweep
from ampbench.instruments.settings import built_in

F_HZ = 900e6
TONE = tones(0)
ANALYZERS = ["N9020A", "FSW", "SSA3032X", "DSA832"]


def rack_with(role, model, **keys):
    return Rack("rigol", roles=[role], models={role: model}, dirty=True, **keys)


def at_connector_dbm(rack):
    return rack.output_dbm - rack.rig()["after"][0]["loss_db"]


@contextmanager
def playing(role, model, **keys):
    with rack_with(role, model, **keys) as rack, opened(rack, "source") as source:
        play(source, TONE, -10, F_HZ)
        yield rack, source


@pytest.mark.parametrize("model", ["N5183B", "E8257D", "SMB100A", "SMA100B", "SSG3032X", "DSG830"])
@pytest.mark.parametrize("reset", [True, False])
def test_a_generator_that_was_left_playing_gives_the_level_asked_for(model, reset):
    with rack_with("source", model) as rack, opened(rack, "source", reset=reset) as source:
        assert not rack.rf_on
        play(source, TONE, -15, F_HZ)
        assert rack.input_dbm == pytest.approx(-16, abs=0.01)
        source.set_level(level_dbm=-12.5)
        assert rack.input_dbm == pytest.approx(-13.5, abs=0.01)
        rack.inject("hangup")
        source.rf_off()
        assert not rack.rf_on


def test_a_rig_that_names_no_model_ramps_within_what_the_generator_turns_out_to_be():
    with Rack("keysight", roles=["power_meter"], models={"source": "E8257D"}) as rack:
        rack.instruments["source"].options = "520"  # no attenuator, so nothing under -20 dBm
        tables = rack.rig()
        tables["amplifier"] |= {"frequency_hz": 14e9, "accept_blind_start": True}
        with load_rig(tables) as rig:
            rig.play(TONE, input_dbm=-10)
            assert rack.input_dbm == pytest.approx(-10, abs=0.02)
            with pytest.raises(InputError, match=r"its least gives -21\.00 dBm"):
                rig.play(TONE, input_dbm=-30)
            with pytest.raises(InputError, match="CW generator"):
                rig.play(tones(1, 2), input_dbm=-15)
        assert rack.highest_dbm < -9.9


@pytest.mark.parametrize("model", ANALYZERS)
@pytest.mark.parametrize("protocol", ["socket", "vxi11"])
def test_an_analyzer_reads_a_tone_where_it_is_and_never_the_last_sweep(model, protocol):
    sweep = AnalyzerSweep(F_HZ + 200e3, 2e6, 100e3, reference_dbm=-10, extra_attenuation_db=10)
    with (
        playing("analyzer", model, protocol=protocol) as (rack, source),
        opened(rack, "analyzer", reset=protocol == "vxi11") as analyzer,
    ):
        for level_dbm in -10, -20:
            source.set_level(level_dbm=level_dbm)
            trace = analyzer.sweep(sweep)
            assert trace.level_dbm.max() == pytest.approx(at_connector_dbm(rack), abs=0.1)
        assert trace.frequency_hz[trace.level_dbm.argmax()] == pytest.approx(F_HZ, abs=10e3)
        assert (trace.rbw_hz, trace.attenuation_db) == (100e3, 10)


@pytest.mark.parametrize("model", ANALYZERS)
def test_rms_gives_the_true_density_of_noise(model):
    with rack_with("analyzer", model) as rack, opened(rack, "analyzer") as analyzer:
        with opened(rack, "source"):
            trace = analyzer.sweep(AnalyzerSweep(2e9, 100e6, 1e6, reference_dbm=20))
        true_dbm_hz = rack.instruments["analyzer"].front_end.noise_dbm_hz + trace.attenuation_db
    density = np.mean(10 ** (trace.level_dbm / 10)) / trace.noise_bandwidth_hz
    # Averaged decibels would be 2.5 dB off, and averaged volts 1.05 dB.
    assert 10 * np.log10(density) == pytest.approx(true_dbm_hz, abs=0.25)


@pytest.mark.parametrize("kind", ["keysight", "rs"])
def test_one_analyzer_serves_as_the_receiver_and_the_swept_analyzer_in_turn(kind):
    with Rack(kind, dirty=True) as rack, opened(rack, "source") as source:
        play(source, tones(3), -10, F_HZ)
        with (
            opened(rack, "receiver") as receiver,
            closing(make_driver("analyzer", rack.table("receiver"))) as analyzer,
        ):
            analyzer.open()
            for _ in range(2):
                captured_dbm = power_dbm(take(receiver, frequency_hz=F_HZ))
                swept_dbm = analyzer.sweep(AnalyzerSweep(F_HZ, 1e6, 100e3)).level_dbm.max()
                for read_dbm in captured_dbm, swept_dbm:
                    assert read_dbm == pytest.approx(at_connector_dbm(rack), abs=0.1)


@pytest.mark.parametrize("model", ["N1911A", "E4418B", "NRX"])
def test_a_meter_reads_the_true_power(model):
    with (
        playing("power_meter", model) as (rack, source),
        opened(rack, "power_meter", model=model, reset=False) as meter,
    ):
        for level_dbm in -10, -20:
            source.set_level(level_dbm=level_dbm)
            read_dbm = meter.measure_dbm(frequency_hz=F_HZ)
            assert read_dbm == pytest.approx(at_connector_dbm(rack), abs=0.02)
        source.rf_off()
        assert max(meter.measure_dbm(frequency_hz=F_HZ) for _ in range(10)) < -60


@pytest.mark.parametrize("model", ["N6705C", "NGP804", "HMC8043", "DP832"])
def test_a_supply_switches_one_output_at_a_time_and_trips(model):
    with rack_with("supply", model, powered=False) as rack, opened(rack, "supply") as supply:
        supply.switch_on_limited(2, voltage_v=5, current_limit_a=0.1)
        assert [rack.supply_on(n) for n in (1, 2, 3)] == [False, True, False]
        supply.switch_on(1, voltage_v=28, current_limit_a=0.5)
        supply.set_voltage(2, voltage_v=2.5)
        assert [supply.measure(n).voltage_v for n in (1, 2)] == pytest.approx([28, 2.5])
        rack.short_gate()
        assert rack.supply_on(2) and not supply.measure(2).tripped
        rack.inject("over-current")
        assert supply.measure(1).tripped and not rack.supply_on(1)
        rack.heal()
        rack.inject("disconnect")
        supply.switch_off(2)
        assert not any(rack.supply_on(n) for n in (1, 2, 3))


def test_a_supply_with_no_trip_is_read_and_turned_off_but_never_on():
    with rack_with("supply", "SPD3303X") as rack, opened(rack, "supply") as supply:
        assert not supply.trips and supply.measure(1).voltage_v == pytest.approx(28)
        supply.switch_off(1)
        with pytest.raises(InputError, match="no over-current trip"):
            supply.switch_on(1, voltage_v=28, current_limit_a=1)
        assert not rack.supply_on(1)


@pytest.mark.parametrize(
    ("role", "model", "pause_s", "preset_s"),
    [("source", "DSG830", 0.02, 0.5), ("analyzer", "SSA3032X", 0.04, 2)],
)
@pytest.mark.usefixtures("real_pauses")
def test_each_command_and_a_preset_are_waited_for(role, model, pause_s, preset_s, monkeypatch):
    waits_s = []
    monkeypatch.setattr("time.sleep", waits_s.append)
    with rack_with(role, model) as rack, opened(rack, role):
        commands = [text for _, text in rack.log if "?" not in text]
        assert waits_s.count(pause_s) == len(commands) > 3 and waits_s.count(preset_s) == 1


@pytest.mark.parametrize("model", ["F4T", "F4T-CASCADE"])
def test_a_chamber_that_was_left_in_fahrenheit_goes_to_degrees_celsius(model):
    with rack_with("chamber", model) as rack, opened(rack, "chamber", timeout_s=0.5) as chamber:
        assert chamber.air_c() == 25
        chamber.set_temperature(temperature_c=-20)
        assert rack.instruments["chamber"].set_points_c == [-20]
        until(lambda: chamber.air_c() == pytest.approx(-20, abs=0.5), 20)
        assert (chamber.case_c() is None) == (model == "F4T")


def sweep_once(analyzer):
    analyzer.sweep(AnalyzerSweep(F_HZ, 2e6, 100e3))


def start_gate(supply):
    supply.switch_on_limited(2, voltage_v=5, current_limit_a=0.1)


WRONG = [
    ("analyzer", "DSA832", "rigol-dsa800", "WIN:TRAC:Y:SCAL:RLEV {", "WIND:TRAC:Y:SCAL:RLEV {",
     sweep_once, "refused :DISP:WIND"),
    ("analyzer", "DSA832", "rigol-dsa800", "block = true", "block = false",
     sweep_once, "not as its profile says"),
    ("analyzer", "DSA832", "rigol-dsa800", "sweeping =", "# sweeping =",
     lambda analyzer: analyzer.sweep(AnalyzerSweep(F_HZ, 2e6, 1e3)), "no sweep"),
    ("analyzer", "N9020A", "keysight-x-series", ":AVER:TYPE RMS", ":AVER:TYPE LOG",
     sweep_once, "does not read back RMS"),
    ("analyzer", "N9020A", "keysight-x-series", "pairs = true", "pairs = false",
     sweep_once, "numbers for 401 points"),
    ("analyzer", "FSW", "rs-fsw", '"float32"', '"float32", big_endian = true',
     sweep_once, "not in dBm"),
    ("supply", "SPD3303X", "siglent-spd3303x", "hex = true", "hex = false",
     start_gate, "not a number"),
    ("source", "DSG830", "rigol-dsg800", '":LEV {value}", get = ":LEV?"',
     '":POW {value}", get = ":POW?"', lambda source: play(source, TONE, -10, F_HZ), "POW"),
]  # fmt: skip


@pytest.mark.parametrize(("role", "model", "name", "old", "new", "use", "cause"), WRONG)
def test_a_wrong_profile_fails(tmp_path, role, model, name, old, new, use, cause):
    text = built_in("instruments/profiles")[name]
    assert old in text
    (path := tmp_path / "wrong.toml").write_text(text.replace(old, new))
    with rack_with(role, model) as rack:
        table = rack.table(role) | {"profile": str(path), "timeout_s": 0.5}
        with closing(make_driver(role, table)) as driver:
            driver.open()
            with pytest.raises(InstrumentError, match=cause):
                use(driver)
        assert role != "source" or not rack.rf_on
