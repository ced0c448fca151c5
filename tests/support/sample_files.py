"""Small files in each format, made by other libraries or from the formats' descriptions."""

import io
import json
import re
import struct
import tarfile
import wave

import h5py
import numpy as np
import scipy.io
import scipy.io.wavfile

# I and Q in turn. Each is a multiple of 256, so that 8 bits hold it too.
COUNTS = np.concatenate([[64, -128], np.random.default_rng(0).integers(-128, 128, 198)]) * 256
SAMPLES = (COUNTS[::2] + 1j * COUNTS[1::2]) / 32768


def write_tar(path, members):
    with tarfile.open(path, "w", format=tarfile.USTAR_FORMAT) as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))


def iq_tar(path, data, **changes):
    tags = {"Samples": 100, "Clock": "1e+006", "Format": "complex", "DataType": data.dtype.name}
    tags |= {"DataFilename": "data", **changes}
    xml = "".join(f"<{key}>{value}</{key}>" for key, value in tags.items())
    write_tar(path, {"data": data.tobytes(), "a.xml": f"<RS_IQ>{xml}</RS_IQ>".encode()})


def sigmf_meta(**changes):
    fields = {"core:datatype": "ci16_le", "core:sample_rate": 1e6, "core:version": "1.2.0"}
    return json.dumps({"global": fields | changes, "captures": [], "annotations": []})


def wav(path, data, width, tracks=2):
    with wave.open(str(path), "wb") as file:
        file.setparams((tracks, width, 1_000_000, 0, "NONE", ""))
        file.writeframes(data)


def rf64(path):
    form = struct.pack("<HHIIHHHHIH14x", 0xFFFE, 2, 10**6, 4 * 10**6, 4, 16, 22, 16, 3, 1)
    path.write_bytes(
        b"RF64\xff\xff\xff\xffWAVEds64" + struct.pack("<I3QI", 28, 0, 400, 100, 0)
        + b"odd \3\0\0\0abc\0fmt " + struct.pack("<I", 40) + form
        + b"data\xff\xff\xff\xff" + COUNTS.astype("<i2").tobytes() + b"LIST\0\0\0\0"
    )  # fmt: skip


def rifx(path):
    form = struct.pack(">HHIIHHHHII12x", 0xFFFE, 2, 10**6, 4 * 10**6, 4, 16, 22, 16, 3, 1)
    chunks = struct.pack(">4sI40s4sI", b"fmt ", 40, form, b"data", 400)
    path.write_bytes(b"RIFX\0\0\1\xccWAVE" + chunks + COUNTS.astype(">i2").tobytes())


def mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            stored = np.atleast_2d(value).T.copy()
            if stored.dtype.kind == "c":
                stored = stored.view([("real", "<f8"), ("imag", "<f8")])
            file.create_dataset(name, data=stored, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def rows(delimiter=","):
    return "".join(f"{z.real!r}{delimiter}{z.imag!r}\n" for z in SAMPLES.tolist())


def _sigmf(path):
    path.write_text(sigmf_meta())
    COUNTS.astype("<i2").tofile(path.with_suffix(".sigmf-data"))


_I16, _PAIRS = COUNTS.astype("<i2"), COUNTS.astype("<i2").reshape(-1, 2)
_I32 = (COUNTS << 16).astype("<i4")
_U8 = (COUNTS // 256 + 128).astype("u1")
_VSA = {"Y": SAMPLES[:, None], "XDelta": 1e-6, "InputCenter": 2.4e9, "XDomain": 2.0}

# Each writes SAMPLES.
WRITERS = {
    "a.cf32": SAMPLES.astype("<c8").tofile,
    "a.cf64": SAMPLES.tofile,
    "a.cs16": _I16.tofile,
    "a.ci16_be": COUNTS.astype(">i2").tofile,
    "a.ci32": _I32.tofile,
    "a.ci8": (COUNTS // 256).astype("i1").tofile,
    "a.cu8": _U8.tofile,
    "a.sigmf-meta": _sigmf,
    "a.sigmf": lambda p: write_tar(
        p, {"a/a.sigmf-data": _I16.tobytes(), "a/a.sigmf-meta": sigmf_meta().encode()}
    ),
    "8.wav": lambda p: wav(p, _U8.tobytes(), 1),
    "16.wav": lambda p: wav(p, _I16.tobytes(), 2),
    "24.wav": lambda p: wav(p, _I32.view("u1").reshape(-1, 4)[:, 1:].tobytes(), 3),
    "32.wav": lambda p: wav(p, _I32.tobytes(), 4),
    "float.wav": lambda p: scipy.io.wavfile.write(p, 10**6, _PAIRS / np.float32(32768)),
    "rf64.wav": rf64,
    "rifx.wav": rifx,
    "complex.npy": lambda p: np.save(p, SAMPLES.astype(">c16")),
    "pairs.npy": lambda p: np.save(p, _PAIRS),
    "fortran.npy": lambda p: np.save(p, np.asfortranarray(_PAIRS)),
    "fields.npy": lambda p: np.save(p, _I16.view([("re", "<i2"), ("im", "<i2")])),
    "plain.npz": lambda p: np.savez(p, x=SAMPLES, fs=1e6, t=np.arange(100)),
    "packed.npz": lambda p: np.savez_compressed(p, I=_PAIRS[:, 0], Q=_PAIRS[:, 1], fs=10**6),
    "v4.mat": lambda p: scipy.io.savemat(p, _VSA | {"XUnit": "Sec"}, format="4"),
    "v6.mat": lambda p: scipy.io.savemat(p, _VSA | {"Y": SAMPLES.astype("c8"), "YUnit": "V"}),
    "v7.mat": lambda p: scipy.io.savemat(
        p, {"s": {"note": "x", "iq": SAMPLES, "Fs": np.int32(10**6)}}, do_compression=True
    ),
    "v73.mat": lambda p: mat73(p, **_VSA),
    "int16.iq.tar": lambda p: iq_tar(p, _I16, ScalingFactor=2**-15),
    "polar.iq.tar": lambda p: iq_tar(
        p, np.c_[2 * abs(SAMPLES), np.angle(SAMPLES)], Format="polar", ScalingFactor=0.5
    ),
    "a.wv": lambda p: p.write_bytes(
        b"{TYPE: SMU-WV, 0} {EMPTYTAG-4:#}{}}{CLOCK: 1E6}{WAVEFORM-401: #%b}" % _I16.tobytes()
    ),
    "a.csv": lambda p: p.write_text("I,Q\n" + rows()),
    "vsa.txt": lambda p: p.write_text(
        "InputZoom\tTRUE\nXDelta\t1E-06\nXUnit\tSec\nY\n" + rows("\t")
    ),
    "vsa.csv": lambda p: p.write_text("XDelta, 1e-6\n" + rows()),
    "rs.csv": lambda p: p.write_text(
        "DataImportExport_MandatoryData;\nFormat;complex\nNumberOfChannels;1\nCh1_Samples;100\n"
        "Ch1_Clock[Hz];1,0E+006\nDataImportExport_EndHeaderSection;\nA_I;A_Q\n"
        + rows(";").replace(".", ",")
    ),
    "a.mem": lambda p: p.write_text("// I, Q\n" + COUNTS.astype(">i2").tobytes().hex("\n", 4)),
}
WITHOUT_RATE = re.compile(r"a\.(c|mem)|.*\.npy")


def write_sample(folder, name):
    WRITERS[name](folder / name)
    return folder / name
