"""The shipped profiles against scripted instruments, which share nothing with the emulators."""

import math
from contextlib import closing, contextmanager

import numpy as np
import pytest
from racks import play, tones
from scripted import Scripted, changed, served

from ampbench.dsp.errors import InputError
from ampbench.instruments import InstrumentError
from ampbench.instruments.drivers import make_driver
from ampbench.instruments.roles import AnalyzerSweep

TONE = tones(0)


@contextmanager
def driven(instrument, role, driver=None, *, opens=True, **keys):
    with served(instrument) as address:
        table = {"address": address, "timeout_s": 2, **({"driver": driver} if driver else {})}
        with closing(make_driver(role, table | keys)) as made:
            if opens:
                made.open()
            yield made


def psg(options="520,1E1", least_dbm=-135, **more):
    state = {"*OPT": options, "FREQ": 1e9, "POW:AMPL": 10, "OUTP": "ON", "OUTP:MOD": 1}
    raised = {"POW:AMPL": lambda text: max(float(text), least_dbm)}
    identity = "Agilent Technologies, E8257D, US1, C.06"
    return Scripted(identity, state | {"POW:OFFS": 3} | more, on_set=raised)


GENERATORS = [
    ("keysight", "Agilent Technologies, E8257D, US1, C.06", "POW:AMPL", "OUTP:MOD", "POW:OFFS"),
    ("keysight", "Agilent Technologies, N5183B, MY1, B.01", "POW", "OUTP:MOD", "POW:OFFS"),
    ("rs", "Rohde&Schwarz,SMB100A,1,3.1", "SOUR:POW:POW", "SOUR:MOD:ALL:STAT", "SOUR:POW:OFFS"),
    ("siglent", "Siglent Technologies,SSG3021X,1,3.1", "POW", "MOD", "POW:OFFS"),
    ("rigol", "Rigol Technologies,dsg3060,1,00.01", "LEV", "MOD:STAT", "LEV:OFFS"),
]


@pytest.mark.parametrize(("driver", "identity", "level", "modulation", "offset"), GENERATORS)
def test_a_generator_is_found_by_its_identity_and_plays_a_bare_tone(
    driver, identity, level, modulation, offset
):
    state = {"*OPT": "520", "FREQ": 1e6, "OUTP": "ON", level: 10, modulation: "ON", offset: 3}
    in_ghz = {"FREQ": lambda text: f"{float(text) / 1e9:.12f}GHz"} if driver == "rigol" else {}
    unit = Scripted(identity, state | {"STAT:QUES:POW:COND": 0}, on_set=in_ghz)
    with driven(unit, "source", driver, reset=False) as source:
        assert [unit.state[key] for key in ("OUTP", modulation, offset)] == ["OFF", "OFF", "0"]
        assert not source.limits.modulates and "untried" in source.identity["note"]
        play(source, tones(128), -12.345, 1_500_000_123)
        assert (unit.state["OUTP"], unit.state[level]) == ("ON", "-12.35")
        assert unit.state["FREQ"] in ("1500125123", "1.500125123000GHz")
        on = next(n for n, text in enumerate(unit.log) if text.endswith("OUTP ON"))
        assert unit.log[on - 1].lstrip(":") == f"{level}?"
        with pytest.raises(InputError, match="CW generator"):
            source.load(tones(1, 2), frequency_hz=1e9)
        assert unit.state["OUTP"] == "OFF"


@pytest.mark.parametrize(
    ("options", "top_hz", "least_dbm"),
    [("007,532", 31.8e9, -20), ('"1E1,UNU,520"', 20e9, -135), ("1E1,567", 70e9, -110)],
)
def test_a_psgs_options_give_its_ranges(options, top_hz, least_dbm):
    with driven(psg(options), "source", "keysight") as source:
        assert (source.limits.frequency_hz[1], source.limits.level_dbm[0]) == (top_hz, least_dbm)


def test_a_level_that_is_silently_raised_never_goes_on_the_air():
    with driven(unit := psg(least_dbm=-20), "source", "keysight") as source:
        with pytest.raises(InstrumentError, match="reads back -20 after :POW:AMPL -40"):
            play(source, TONE, -40)
        assert "OUTP ON" not in unit.log
        play(source, TONE, -10)
        with pytest.raises(InstrumentError, match="reads back -20"):
            source.set_level(level_dbm=-40)
        assert unit.state["OUTP"] == "OFF"


def test_a_level_that_somebody_changed_never_goes_on_the_air():
    with driven(unit := psg(), "source", "keysight") as source:
        source.load(TONE, frequency_hz=1e9)
        source.set_level(level_dbm=-30)
        unit.state["POW:AMPL"] = 5
        with pytest.raises(InstrumentError, match=r"stands at \+5.00 dBm"):
            source.rf_on()
        assert "OUTP ON" not in unit.log


def test_a_generator_is_turned_off_without_being_opened():
    with driven(unit := psg(), "source", "keysight", opens=False) as source:
        source.rf_off()
    assert unit.state["OUTP"] == "OFF" and unit.state["POW:AMPL"] == 10


def test_rf_that_a_profile_starts_by_another_name_is_turned_off_and_refused():
    unit = psg()
    unit.state["POW:REF:STAT"] = lambda word: unit.state.update(OUTP="ON") if word else "0"
    with (
        pytest.raises(InstrumentError, match="turned RF on at :POW:REF:STAT OFF"),
        driven(unit, "source", "keysight"),
    ):
        pass
    assert unit.state["OUTP"] == "OFF"


def test_the_most_level_falls_at_low_frequencies():
    state = {"FREQ": 1e6, "OUTP": 0, "POW": 0, "MOD": 0, "POW:OFFS": 0}
    with driven(Scripted("Siglent,SSG3032X,1,1", state), "source", "siglent") as source:
        play(source, TONE, 15, 500e3)
        with pytest.raises(InputError, match=r"most of \+9.00 dBm"):
            play(source, TONE, 10, 50e3)


def test_an_unknown_model_is_only_asked_who_it_is():
    unit = Scripted("Siglent Technologies,SSG5060X,1,1", {})
    with (
        pytest.raises(InstrumentError, match=r"SSG5060X.*profile = "),
        driven(unit, "source", "siglent"),
    ):
        pass
    assert unit.log == ["*IDN?"]


def test_a_meter_reads_once_triggered_and_tells_noise_from_overload():
    state = {"INIT:CONT": 1, "UNIT:POW": "W", "SENS:FREQ": 5e7, "TRIG:SOUR": "BUS"}
    unit = Scripted("HEWLETT-PACKARD,E4418B,GB1,A1", state | {"READ1": "-1.25E+01"})
    with driven(unit, "power_meter", "keysight") as meter:
        assert meter.measure_dbm(frequency_hz=14e9) == -12.5
        assert [unit.state[key] for key in state] == ["OFF", "DBM", "14000000000", "IMM"]
        unit.state["READ1"] = "9.91E37"
        unit.errors.append('-231,"Data questionable;Upper window log error"')
        assert meter.measure_dbm(frequency_hz=14e9) == -math.inf
        unit.state["READ1"] = lambda _: unit.errors.append('-231,"Input Overload"') or "19"
        with pytest.raises(InstrumentError, match="Input Overload"):
            meter.measure_dbm(frequency_hz=14e9)


def test_the_nrx_is_triggered_for_each_reading():
    state = {"INIT:CONT": 1, "UNIT1:POW": "W", "SENS:FREQ": 1, "CALC1:CHAN1:AVER:COUN:VAL": 1}
    unit, levels = Scripted("Rohde&Schwarz,NRX,1,2", state | {"CALC1:DATA": 0}), iter([-3, -4])
    unit.state["INIT:IMM"] = lambda _: unit.state.update({"CALC1:DATA": next(levels)})
    with driven(unit, "power_meter", "rs", averages=16) as meter:
        assert [meter.measure_dbm(frequency_hz=1e9) for _ in range(2)] == [-3, -4]
    assert unit.state["CALC1:CHAN1:AVER:COUN:VAL"] == "16"


def each_output(count, **values):
    return {
        f"{key.replace('_', ':')}@{n}": value
        for key, value in values.items()
        for n in range(1, count + 1)
    }


def test_an_n6705_is_armed_and_its_trip_is_never_cleared():
    state = each_output(4, VOLT=0, CURR=0, OUTP=0, CURR_PROT_STAT=0, STAT_QUES_COND=0)
    state |= each_output(4, MEAS_VOLT=28, MEAS_CURR=0.25)
    unit = Scripted("Keysight Technologies,N6705C,MY1,E.02", state)
    with driven(unit, "supply", "keysight") as supply:
        supply.switch_on(2, voltage_v=28, current_limit_a=0.5)
        found = [unit.state[f"{key}@2"] for key in ("VOLT", "CURR", "CURR:PROT:STAT", "OUTP")]
        assert found == ["28", "0.5", "ON", "1"] and supply.trips
        assert unit.log.index("CURR:PROT:STAT ON,(@2)") < unit.log.index("OUTP 1,(@2)")
        unit.state["STAT:QUES:COND@2"] = 16
        assert not supply.measure(2).tripped
        unit.state["STAT:QUES:COND@2"] = 2
        assert supply.measure(2).tripped
        with pytest.raises(InstrumentError, match="has tripped") as latched:
            supply.switch_on(2, voltage_v=28, current_limit_a=0.5)
        assert latched.type is InstrumentError  # an earlier unit's trip fails no later unit
        assert unit.state["OUTP@2"] == "0" and not any("CLE" in text for text in unit.log)


@pytest.mark.parametrize(
    ("model", "own", "master"), [("NGP804", "SEL", "GEN"), ("HMC8043", "CHAN", "MAST")]
)
def test_a_master_switch_starts_no_output_that_was_left_selected(model, own, master):
    state = each_output(4, VOLT=9, CURR=1, FUSE_STAT=1, FUSE_TRIP=0, **{f"OUTP_{own}": "ON"})
    state |= {"INST:NSEL": 1, f"OUTP:{master}": "OFF", "READ": "2.5,0.01"}
    state |= {"MEAS:VOLT": 2.5, "MEAS:CURR": 0.01}
    unit = Scripted(f"Rohde&Schwarz,{model},1,HW42000000,SW01.400", state)

    def selected():
        return [unit.state[f"OUTP:{own}@{n}"] for n in (1, 2, 3)]

    with driven(unit, "supply", "rs") as supply:
        supply.switch_on_limited(2, voltage_v=5, current_limit_a=0.02)
        assert selected() == ["OFF", "ON", "OFF"] and unit.state["FUSE:STAT@2"] == "OFF"
        supply.switch_on(1, voltage_v=28, current_limit_a=1)
        supply.set_voltage(2, voltage_v=2.5)
        assert (unit.state["VOLT@1"], unit.state["VOLT@2"]) == ("28", "2.5")
        reading = supply.measure(2)
        assert (reading.voltage_v, reading.current_a) == (2.5, 0.01)
        supply.switch_off(1)
        assert selected() == ["OFF", "ON", "OFF"] and unit.state[f"OUTP:{master}"] == "ON"
        with pytest.raises(InputError, match="range is 0 to 32 V"):
            supply.set_voltage(2, voltage_v=40)


def dp831():
    state = each_output(3, OUTP="OFF", OUTP_OCP="OFF", OUTP_OCP_VAL=0, OUTP_OCP_QUES="NO")
    state |= {f"SOUR{n}:{what}": 0 for n in (1, 2, 3) for what in ("VOLT", "CURR")}
    return Scripted("RIGOL TECHNOLOGIES,DP831,DP8,00.01", state)


def test_a_negative_output_takes_the_sign_and_trips_under_its_limit():
    with driven(unit := dp831(), "supply", "rigol") as supply:
        supply.switch_on(3, voltage_v=5, current_limit_a=1)
    found = [unit.state[key] for key in ("SOUR3:VOLT", "SOUR3:CURR", "OUTP:OCP:VAL@3")]
    assert found == ["-5", "1", "0.98"]


def test_an_output_that_comes_on_unasked_is_turned_off_and_refused():
    unit = dp831()
    unit.on_set["SOUR3:VOLT"] = lambda text: unit.state.update({"OUTP@2": "ON"}) or text
    with driven(unit, "supply", "rigol") as supply:
        with pytest.raises(InstrumentError, match="turned on output 2 unasked"):
            supply.switch_on(3, voltage_v=5, current_limit_a=1)
        assert (unit.state["OUTP@2"], unit.state["OUTP@3"]) == ("OFF", "OFF")


def ssa():
    rng = np.random.default_rng(1)
    state = {"INST": "SA", "INIT:CONT": 1, "UNIT:POW": "DBUV", "FORM": "REAL", "SWE:POIN": 751}
    state |= dict.fromkeys(("FREQ:CENT", "FREQ:SPAN", "BWID", "BWID:VID", "POW:ATT"), 0)
    state |= {"DISP:WIND:TRAC:Y:RLEV": 0, "DISP:WIND:TRAC:Y:RLEV:OFFS": 7, "DET:TRAC1": "NEG"}
    state |= {"AVER:TYPE": "LOG", "INIT": lambda _: None}

    def trace(_):
        return "".join(f"{level:.2f}," for level in [*rng.normal(-80, 1, 750), unit.peak_dbm])

    unit = Scripted("Siglent Technologies,SSA3032X Plus,1,3.2", state | {"TRACE1:DATA": trace})
    unit.peak_dbm = -20
    return unit


@pytest.fixture
def quick_ssa(tmp_path):
    (path := tmp_path / "ssa.toml").write_text(changed("siglent-ssa3000x", "0.04", "0"))
    return {"profile": str(path), "reset": False, "timeout_s": 0.5}


def test_an_analyzer_finds_its_firmwares_commands_and_ranges_out_of_an_overload(quick_ssa):
    with driven(unit := ssa(), "analyzer", **quick_ssa) as analyzer:
        trace = analyzer.sweep(AnalyzerSweep(1e9, 1.5e6, 25e3, reference_dbm=-10))
        assert (trace.rbw_hz, trace.attenuation_db, trace.level_dbm[-1]) == (30e3, 0, -20)
        assert (trace.frequency_hz[0], trace.frequency_hz[1]) == (999.25e6, 999.252e6)
        assert (unit.state["DISP:WIND:TRAC:Y:RLEV:OFFS"], unit.state["AVER:TYPE"]) == ("0", "POW")
        unit.peak_dbm = 12
        assert analyzer.sweep(AnalyzerSweep(1e9, 1e6, 1e4, reference_dbm=-10)).attenuation_db == 22
        with pytest.raises(InputError, match="outside"):
            analyzer.sweep(AnalyzerSweep(3.2e9, 1e6, 1e4))
        stale = unit.state["TRACE1:DATA"]("")
        unit.state["TRACE1:DATA"] = stale
        with pytest.raises(InstrumentError, match="last sweep again"):
            for _ in range(2):
                analyzer.sweep(AnalyzerSweep(1e9, 1e6, 1e4, reference_dbm=15))


def f4t(loop, **keys):
    state = {"UNIT:TEMPERATURE": "F", f"SOURCE:{loop}:SPOINT": 25, "OUTPUT3:STATE": "OFF"}
    state |= {f"SOURCE:{loop}:{key}": "" for key in ("RACTION", "RSCALE", "RRATE")}
    value = "OUTER:PVALUE" if loop == "CASCADE1" else "PVALUE"
    state |= {f"SOURCE:{loop}:{value}": 24.5, f"SOURCE:{loop}:ERROR": "NONE"}
    return Scripted('"Watlow Electric","F4T1L4EAA1H1AAA",38505,"4.08"', state, plain=True, **keys)


@pytest.mark.usefixtures("real_pauses")
def test_a_controller_with_part_control_is_found_by_what_it_answers():
    unit = f4t("CASCADE1", deaf_s=0.3)
    with driven(unit, "chamber", "watlow", timeout_s=0.5, event_output=3) as chamber:
        chamber.set_temperature(temperature_c=-20)
        assert (chamber.air_c(), chamber.case_c()) == (24.5, 24.5)
    found = [unit.state[k] for k in ("UNIT:TEMPERATURE", "SOURCE:CASCADE1:SPOINT", "OUTPUT3:STATE")]
    assert found == ["C", "-20", "ON"] and not any("CLOOP1:SPOINT" in text for text in unit.log)


def test_a_set_point_may_lag_in_a_ramp_but_must_move(tmp_path):
    unit = f4t("CLOOP1", on_set={"SOURCE:CLOOP1:SPOINT": lambda text: 25.5})
    (path := tmp_path / "f4t.toml").write_text(changed("watlow-f4t", "0.5", "0"))
    keys = {"profile": str(path), "timeout_s": 0.3, "ramp_c_per_min": 60}
    with driven(unit, "chamber", **keys) as chamber:
        chamber.set_temperature(temperature_c=60)
        assert unit.state["SOURCE:CLOOP1:RACTION"] == "SETPOINT" and chamber.case_c() is None
        with pytest.raises(InstrumentError, match=r"set point of 25\.5 °C, not -20"):
            chamber.set_temperature(temperature_c=-20)
        unit.state["SOURCE:CLOOP1:ERROR"] = "ERROR"
        with pytest.raises(InstrumentError, match="fault of its sensor"):
            chamber.air_c()
