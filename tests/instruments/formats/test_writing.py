import functools
import json
import operator
import re
import struct

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import SAMPLES

from ampbench.dsp.errors import InputError
from ampbench.dsp.waveform import Waveform
from ampbench.instruments.capture import Capture
from ampbench.instruments.formats import (
    open_recording,
    write_capture,
    write_waveform,
)
from ampbench.instruments.formats.files import atomic_write
from ampbench.instruments.formats.text import parse_number

FULL_SCALE = {"ci16": 32768, "ci8": 128, "cu8": 128, "bin": 32768, "wfm": 32768, "wv": 32767}


@pytest.mark.parametrize("suffix", ["sigmf-meta", "cf32", "cf64", "npy", *FULL_SCALE])
@settings(max_examples=10)
@given(st.integers(1, 300), st.integers(-9, 9), st.floats(1, 1e11))
def test_what_is_written_reads_back(tmp_path_factory, suffix, length, decades, rate_hz):
    path = tmp_path_factory.getbasetemp() / f"written.{suffix}"
    x = np.random.default_rng(length).normal(size=2 * length).view(complex) * 10.0**decades
    write_waveform(path, Waveform(x, rate_hz))
    recording = open_recording(path)
    if scale := FULL_SCALE.get(suffix):
        counts = x / abs(x).max() * (127 if scale == 128 else 32767)
        assert abs(recording.read()[0] * scale - counts).max() < 0.71  # half a step on each axis
    else:
        assert np.array_equal(recording.read()[0], x.astype("c16" if suffix == "cf64" else "c8"))
    keeps_rate = suffix in ("sigmf-meta", "wv", "bin", "wfm")
    assert recording.sample_rate_hz == (pytest.approx(rate_hz, rel=1e-14) if keeps_rate else None)
    assert not recording.warnings


def test_the_sigmf_library_validates_and_reads_a_capture(tmp_path):
    both = np.stack([SAMPLES, -SAMPLES]).astype(np.complex64)
    path = tmp_path / "v1.2.sigmf-meta"
    write_capture(path, Capture(both, 1e6, 2_400_000_123, -7.5, calibrated=True, clipped=True))
    theirs = sigmf.sigmffile.fromfile(path)
    theirs.validate()
    assert np.array_equal(theirs.read_samples(), both.T)
    fields = json.loads(path.read_text())["global"]
    assert (fields["core:datatype"], fields["ampbench:format_version"]) == ("cf32_le", 1)
    ours = open_recording(path)
    assert np.array_equal(ours.read(), both)
    assert (ours.frequency_hz, ours.scale_dbm) == (2_400_000_123, -7.5)
    assert ours.calibrated and ours.clipped


def test_generator_files_hold_the_documented_bytes(tmp_path):
    waveform = Waveform(np.array([2, -1j, 0, 0]), 2_400_000_123)
    for suffix in "wv", "bin", "npy":
        write_waveform(tmp_path / f"a.{suffix}", waveform)
    counts = 32767, 0, 0, -16384, 0, 0, 0, 0
    assert (tmp_path / "a.bin").read_bytes() == struct.pack(">8h", *counts)
    assert np.load(tmp_path / "a.npy").tolist() == [2, -1j, 0, 0]
    wv, data = (tmp_path / "a.wv").read_bytes(), struct.pack("<8h", *counts)
    checksum = functools.reduce(operator.xor, struct.unpack("<4I", data), 0xA50F74FF)
    assert wv.startswith(b"{TYPE:SMU-WV,%d}" % checksum)
    assert wv.endswith(b"{WAVEFORM-17:#%b}" % data)
    assert b"{CLOCK:2400000123.0}" in wv
    offsets_db = map(float, re.search(rb"LEVEL OFFS:(.*?),(.*?)}", wv).groups())
    assert list(offsets_db) == pytest.approx([-10 * np.log10(1.25 / 4), 0], abs=1e-3)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("text", ["2.4e9", "2.4G", "2.4 GHz", "2400 mhz", "2_400_000k", "2.4 GS/s"])
def test_ways_to_type_a_number(text):
    assert parse_number(text) == 2.4e9


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e999", "2,4G", "10m", "3 dB"])
def test_what_is_no_clear_number_is_refused(text):
    with pytest.raises(InputError):
        parse_number(text)
