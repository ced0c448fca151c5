"""`ampbench generate`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from .common import (
    Json,
    check_distinct,
    count_option,
    number_option,
    print_fields,
    print_json,
    warn,
    with_prefix,
)

MAX_SAMPLES = 1 << 27


def generate(
    constellation: Annotated[
        str, typer.Option(metavar="NAME", help="A name such as 32apsk-4/5, or a file of points.")
    ],
    symbol_rate: Annotated[float, number_option("HZ", "Symbols a second.")],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="The suffix sets the format: .sigmf-meta, .cf32, .cf64, .ci16, .ci8, .cu8, .npy, "
            ".wv (R&S) or .bin (Keysight).",
        ),
    ],
    sps: Annotated[float, number_option("N", "Samples a symbol, 2 or more.")] = 4,
    rolloff: Annotated[float, number_option("A", "SRRC roll-off, 0.05 to 1.")] = 0.35,
    symbols: Annotated[int, count_option("Symbols in the loop.")] = 65536,
    seed: Annotated[int, count_option("The seed of random data.")] = 1,
    data: Annotated[
        str, typer.Option(metavar="NAME", help="random, or prbs9 to prbs31.")
    ] = "random",
    symbols_out: Annotated[
        Path | None, typer.Option(metavar="F.npy", help="Save the symbols, at unit mean energy.")
    ] = None,
    json: Json = False,
) -> None:
    """Write an SRRC waveform that loops without a seam."""
    import numpy as np

    from ...dsp.errors import InputError
    from ...dsp.metrics import measure_envelope
    from ...dsp.transmit import make_labels, shape
    from ...dsp.waveform import Waveform
    from ...instruments.formats import load_constellation, write_waveform
    from ...instruments.formats.writing import check_waveform_name, npy_writer

    check_waveform_name(out)
    check_distinct(("--out", out), ("--symbols-out", symbols_out))
    if not 1e-3 <= symbol_rate <= 1e12:
        raise InputError(f"--symbol-rate is {symbol_rate:g} Hz. Give one from 0.001 Hz to 1 THz.")
    if sps < 2:
        raise InputError(f"--sps is {sps:g}. Give 2 or more samples a symbol.")
    if not 1 <= symbols <= MAX_SAMPLES / sps:
        raise InputError(
            f"--symbols is {symbols:,.15g}, at {sps:g} samples each. Ask for at least one symbol "
            f"and at most {MAX_SAMPLES:,} samples."
        )
    points = load_constellation(constellation, warn=warn)
    sent = points.points[make_labels(points, symbols, rng=np.random.default_rng(seed), data=data)]
    waveform = Waveform(shape(sent, sps=sps, rolloff=rolloff), symbol_rate * sps)
    source = f"random data, seed {seed}" if data.strip().lower() == "random" else data
    signal = (
        f"{symbols} symbols of {points.name} at {with_prefix(symbol_rate, 'Bd')}, "
        f"SRRC roll-off {rolloff:g}, {source}"
    )
    with ExitStack() as stack:  # a failure of either file leaves both as they were
        if symbols_out:
            stack.enter_context(npy_writer(symbols_out))(sent)
        write_waveform(out, waveform, description=signal)
    papr_db = measure_envelope(
        waveform.samples, samples_per_symbol=sps, cyclic=True, real_carrier=False
    ).papr_db
    if json:
        print_json(
            {
                "file": out,
                "constellation": points.name,
                "symbols": symbols,
                "symbol_rate_hz": symbol_rate,
                "rolloff": rolloff,
                "samples": waveform.samples.size,
                "sample_rate_hz": waveform.sample_rate_hz,
                "papr_db": papr_db,
            }
        )
        return
    print_fields(
        [
            ("File", out),
            ("Signal", signal),
            ("Samples", f"{waveform.samples.size:,}"),
            ("Sample rate", with_prefix(waveform.sample_rate_hz, "S/s", 12)),
            ("PAPR", None if papr_db is None else f"{papr_db:.2f} dB"),
        ]
    )
