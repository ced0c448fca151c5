"""Few exchanges, and nothing taken on trust for it."""

import re

import pytest
from racks import F_HZ, PAD_DB, opened, parts_of, play, power_dbm, scpi, take, tones

from ampbench.bench import run
from ampbench.instruments import InstrumentError
from ampbench.instruments.drivers.radio import RX_GAIN
from ampbench.instruments.emulators import Rack
from ampbench.instruments.roles import AnalyzerSweep

VISA = ("keysight", "rs")


def sent(rack, action):
    start = len(rack.log)
    action()
    return [line for _, line in rack.log[start:]]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_datasheet_takes_under_3000_exchanges_and_no_setting_shares_a_line_with_a_query():
    with Rack("keysight") as rack:
        rows = run("datasheet", rig=rack.rig())
    assert len(rack.log) < 3000 and len(rows) == 63 and rows.attrs["verdict"] == "pass"
    assert rows.sensor_dbm.notna().sum() > 50
    for _, line in rack.log:
        asks = {"?" in command for command in line.split(";") if command != "*OPC?"}
        assert len(asks) < 2 and not re.search(r";[^:*]", line), line


@pytest.mark.parametrize(
    ("kind", "touched"),
    [
        ("keysight", ":FREQ:CENT 2.5e9"),
        ("keysight", ":WAV:SRAT 1e5"),
        ("keysight", ":WAV:SWE:TIME 1e-5"),
        ("keysight", ":POW:ATT 70"),
        ("keysight", "*RST"),
        ("rs", "FREQ:CENT 2.5e9"),
        ("rs", "TRAC:IQ:SRAT 3e6"),
        ("rs", "TRAC:IQ:RLEN 100"),
        ("rs", "DISP:TRAC:Y:RLEV 30"),
    ],
)
def test_a_hand_on_an_analyzers_panel_spoils_no_capture(kind, touched):
    with Rack(kind) as rack, opened(rack, "source") as source, opened(rack, "receiver") as receiver:
        rack.bypass()
        play(source, tones(33), 0)
        take(receiver)
        assert len(sent(rack, lambda: take(receiver))) <= 5
        scpi(rack.table("receiver")["address"], touched, "*OPC?")
        capture = take(receiver)
    error = capture.samples[0] / tones(33).samples
    assert power_dbm(capture) == pytest.approx(-1 - PAD_DB, abs=0.05)
    assert error.std() < 0.1 * abs(error.mean())  # the tone is where it was sent, and clear


@pytest.mark.parametrize("kind", VISA)
def test_a_sensor_that_was_retuned_is_tuned_back(kind):
    with Rack(kind) as rack, opened(rack, "source") as source, opened(rack, "power_meter") as meter:
        rack.bypass()
        play(source, tones(33), 0)
        meter.measure_dbm(frequency_hz=F_HZ)
        scpi(rack.table("power_meter")["address"], "SENS:FREQ 18e9", "*OPC?")
        assert meter.measure_dbm(frequency_hz=F_HZ) == pytest.approx(-1 - PAD_DB, abs=0.01)


@pytest.mark.parametrize(("model", "most"), [("E36312A", 1), ("HMP4040", 4), ("NGP804", 4)])
def test_a_supply_reads_the_output_that_was_asked_for_whoever_chose_another(model, most):
    with Rack("rs", models={"supply": model}) as rack, opened(rack, "supply") as supply:
        supply.measure(1)
        assert len(sent(rack, lambda: supply.measure(1))) <= most
        scpi(rack.table("supply")["address"], "INST:NSEL 2", "*OPC?")
        assert [supply.measure(n).voltage_v for n in (1, 2, 1)] == [28, 0, 28]
        rack.inject("ignore", match="NSEL 2")
        with pytest.raises(InstrumentError, match=r"NSEL 2|select output 2"):
            supply.measure(2)


def test_a_generator_that_was_changed_between_waveforms_is_put_right():
    with Rack("keysight") as rack, opened(rack, "source") as source:
        play(source, tones(3, 9))
        assert not any(
            ":OUTP:MOD ON" in line for line in sent(rack, lambda: play(source, tones(4)))
        )
        changes = ":OUTP:MOD OFF", ":POW:ALC:SEAR:REF FIX", ":FREQ 1e9"
        scpi(address := rack.table("source")["address"], *changes, "*OPC?")
        play(source, tones(5), -20)
        assert rack.input_dbm == pytest.approx(-21, abs=0.02)
        assert scpi(address, ":OUTP:MOD?") == "1" and float(scpi(address, ":FREQ?")) == F_HZ


def test_a_swept_analyzer_is_asked_for_its_settings_in_one_line_and_put_right():
    sweep = AnalyzerSweep(1e9, 1e6, 1e4)
    with Rack("keysight", roles=["analyzer"]) as rack, opened(rack, "analyzer") as analyzer:
        analyzer.sweep(sweep)
        lines = sent(rack, lambda: analyzer.sweep(sweep))
        assert sum("FREQ:CENT" in line for line in lines) == 2 and len(lines) <= 12
        scpi(rack.table("analyzer")["address"], ":FREQ:CENT 2e9", "*OPC?")
        assert analyzer.sweep(sweep).frequency_hz.mean() == pytest.approx(1e9)


def test_a_plutos_gain_is_written_only_when_it_has_moved():
    def writes():
        return [line for line in sent(rack, lambda: take(receiver)) if line.startswith("WRITE")]

    with Rack("pluto") as rack, opened(rack, "receiver", settle_s=0) as receiver:
        take(receiver)
        assert writes() == []
        with opened(rack, "receiver") as other, other.connection() as link:
            link.set(RX_GAIN, 3)
        assert len(writes()) == 1


def test_a_fault_can_meet_one_command_of_a_line():
    with Rack("keysight") as rack:
        address = rack.table("source")["address"]
        rack.inject("ignore", part=2)
        assert scpi(address, ":POW -30;:POW -40;:POW?").startswith("-3.0")
        rack.inject("refuse", part=1)
        assert scpi(address, ":POW?;:OUTP?;:SYST:ERR?") == '0;-200,"Execution error"'


def test_each_command_of_a_capture_may_be_lost_from_its_line():
    """tests/speed/fault_sweep.py does so at every line of a run."""
    with Rack("keysight") as rack, opened(rack, "source") as source:
        rack.bypass()
        play(source, tones(33), 0)
        with opened(rack, "receiver") as receiver:
            take(receiver)
            log = [("receiver", line) for line in sent(rack, lambda: take(receiver))]
            cases = [(kind, aim) for kind in ("ignore", "refuse") for _, aim in parts_of(log, kind)]
            refused = 0
            for level_dbm, (kind, aim) in enumerate(cases):
                take(receiver, 300)
                take(receiver, 300)  # by now even a new connection joins its queries
                source.set_level(level_dbm=level_dbm)
                rack.inject(
                    kind, part=aim["part"], match="INIT" if "INIT" in aim["match"] else "V1"
                )
                try:
                    read_dbm = power_dbm(take(receiver))
                    assert read_dbm == pytest.approx(level_dbm - 1 - PAD_DB, abs=0.05)
                except InstrumentError:
                    refused += 1
    assert rack.faults_fired == len(cases) == 13 and 0 < refused <= 3
