"""The instruments of `drawn_bench`, as a lab's own drivers."""

import drawn_bench

from ampbench.instruments.drivers import Capture, Driver, Limits, SupplyReading
from ampbench.instruments.roles import SweptTrace


class _Instrument(Driver):
    calibrated, limits = True, Limits(max_input_dbm=30)

    def open(self):
        self.bench = drawn_bench.on_the_table

    def close(self):
        pass


class Generator(_Instrument):
    limits = Limits(level_dbm=(-120, 25))

    def load(self, waveform, *, frequency_hz):
        self.bench.waveform, self.bench.carrier_hz = waveform, frequency_hz

    def set_level(self, *, level_dbm):
        self.bench.level_dbm = level_dbm
        return level_dbm

    def rf_on(self):
        self.bench.on = True

    def rf_off(self):
        self.bench.on = False

    def rf_is_on(self):
        return self.bench.on


class Receiver(_Instrument):
    def capture(self, count, *, sample_rate_hz, frequency_hz):
        return Capture(self.bench.samples(count)[None], sample_rate_hz, scale_dbm=0.0)


class Analyzer(_Instrument):
    def sweep(self, sweep):
        at_hz, level_dbm = self.bench.trace(sweep.centre_hz, sweep.span_hz, sweep.rbw_hz)
        return SweptTrace(at_hz, level_dbm, sweep.rbw_hz, sweep.rbw_hz, sweep.extra_attenuation_db)


class Sensor(_Instrument):
    def measure_dbm(self, *, frequency_hz):
        return self.bench.sensor_dbm()


class Supply(_Instrument):
    trips = True

    def measure(self, channel):
        return SupplyReading(*self.bench.rail(), False)

    def switch_on(self, channel, **rail):
        raise AssertionError("it is only read")

    switch_off = output_is_on = switch_on
