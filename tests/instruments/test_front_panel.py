"""A setting that was made once may be changed at the panel, or by a preset, at any time."""

import pytest
from racks import PAD_DB, opened, play, power_dbm, scpi, take, tones

from ampbench.instruments import InstrumentError
from ampbench.instruments.emulators import Rack
from ampbench.instruments.roles import AnalyzerSweep

F_HZ = 900e6
GENERATORS = [
    ("N5182B", ":POW:OFFS -20"),
    ("N5182B", ":POW:ALC:SEAR:REF FIX"),
    ("N5182B", ":OUTP:MOD OFF"),
    ("N5182B", ":FREQ 1e9"),
    ("N5182B", "*RST"),
    ("SMW200A", "SOUR1:POW:OFFS -20"),
    ("SMW200A", "SOUR1:BB:ARB:CLOC 2e6"),
    ("SMW200A", "*RST"),
    ("E8257D", ":POW:OFFS -20"),
    ("SMB100A", "SOUR:POW:OFFS -20"),
    ("SSG3032X", ":POW:OFFS -20"),
    ("DSG830", ":FREQ 1e9"),
]


def touch(rack, role, command):
    scpi(rack.table(role)["address"], command, "*IDN?")


@pytest.mark.parametrize(("model", "touched"), GENERATORS)
def test_no_level_is_sent_to_a_generator_that_was_changed(model, touched):
    with Rack("rs", models={"source": model}) as rack, opened(rack, "source") as source:
        play(source, tones(0), -40, F_HZ)
        touch(rack, "source", touched)
        found_dbm = rack.highest_dbm
        with pytest.raises(InstrumentError, match="Leave its panel alone"):
            source.set_level(level_dbm=-30)
        assert rack.highest_dbm == found_dbm


@pytest.mark.parametrize(("model", "touched"), [*GENERATORS, ("N5182B", ":POW 10")])
def test_rf_stays_off_if_a_generator_was_changed_after_its_level(model, touched):
    with Rack("rs", models={"source": model}) as rack, opened(rack, "source") as source:
        source.load(tones(0), frequency_hz=F_HZ)
        source.set_level(level_dbm=-40)
        touch(rack, "source", touched)
        with pytest.raises(InstrumentError, match="reads back"):
            source.rf_on()
        assert rack.highest_dbm < -200


@pytest.mark.parametrize(("model", "touched"), GENERATORS)
def test_the_same_waveform_again_puts_a_generator_right(model, touched):
    with Rack("rs", models={"source": model}) as rack, opened(rack, "source") as source:
        play(source, tones(0), -40, F_HZ)
        source.rf_off()
        state = dict(rack.instruments["source"].state)
        touch(rack, "source", touched)
        play(source, tones(0), -40, F_HZ)
        source.rf_off()
        assert rack.highest_dbm == pytest.approx(-41, abs=0.02)
        assert rack.instruments["source"].state == state


@pytest.mark.parametrize("kind", ["keysight", "rs"])
def test_a_generators_errors_are_read_before_rf_goes_on(kind):
    with Rack(kind) as rack, opened(rack, "source") as source:
        play(source, tones(0))
        source.rf_off()
        rack.instruments["source"].errors.append(-221)
        with pytest.raises(InstrumentError, match="Settings conflict"):
            source.rf_on()
        assert not rack.rf_on


@pytest.mark.parametrize("touched", [":CORR:SA:GAIN 3", ":CORR:CSET:ALL ON"])
def test_a_correction_that_is_turned_on_spoils_no_capture_or_sweep(touched):
    with Rack("keysight", roles=["receiver", "analyzer"]) as rack, opened(rack, "source") as source:
        rack.bypass()
        play(source, tones(0), 0, F_HZ)
        with opened(rack, "receiver") as receiver, opened(rack, "analyzer") as analyzer:
            for _ in range(2):
                capture = take(receiver, frequency_hz=F_HZ)
                trace = analyzer.sweep(AnalyzerSweep(F_HZ, 1e6, 1e5))
                read_dbm = power_dbm(capture), trace.level_dbm.max()
                assert read_dbm == pytest.approx((-1 - PAD_DB,) * 2, abs=0.2)
                touch(rack, "receiver", touched)
                touch(rack, "analyzer", touched)


@pytest.mark.parametrize("touched", ["SENS:FREQ 18e9", "UNIT:POW W", "*RST"])
@pytest.mark.parametrize("model", ["N1911A", "NRX"])
def test_a_meter_that_was_changed_is_put_right(model, touched):
    with Rack("rs", models={"power_meter": model}) as rack, opened(rack, "source") as source:
        rack.bypass()
        play(source, tones(0), 10, F_HZ)
        with opened(rack, "power_meter") as meter:
            meter.measure_dbm(frequency_hz=F_HZ)
            state = dict(rack.instruments["power_meter"].state)
            touch(rack, "power_meter", touched)
            assert meter.measure_dbm(frequency_hz=F_HZ) == pytest.approx(9 - PAD_DB, abs=0.02)
            assert rack.instruments["power_meter"].state == state
