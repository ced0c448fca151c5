"""Time and memory of `ampbench lot`, on copies of one datasheet run whose gains scatter."""

import argparse
import json
import resource
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from processes import ampbench

from ampbench.bench import run


def write_units(source, folder, count):
    """Write the two files of each run that a lot reads."""
    rng, rows = np.random.default_rng(0), (source / "rows.jsonl").read_bytes()
    record = json.loads((source / "run.json").read_text("utf-8"))
    start = datetime.fromisoformat(record["created"])
    for number in range(count):
        record["serial_number"] = f"SN{number}"
        record["created"] = (start + timedelta(minutes=number)).isoformat()
        for group in record["summary"]["steps"]["Power"]["groups"]:
            group["small_signal_gain_db"] = rng.normal(30, 0.2)
        (unit := folder / str(number)).mkdir(parents=True)
        (unit / "run.json").write_text(json.dumps(record))
        (unit / "rows.jsonl").write_bytes(rows)


def processor_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("units", type=int, nargs="*", default=[1000, 10_000])
    print("| Units | Seconds | Processor seconds | Peak MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        run("datasheet", out=(source := Path(scratch, "source")))
        for count in parser.parse_args().units:
            write_units(source, units := Path(scratch, f"units-{count}"), count)
            before_s = processor_s()
            seconds, megabytes, output = ampbench("lot", units, "--out", f"{units}-lot", "--json")
            assert json.loads(output)["units"] == count
            print(f"| {count} | {seconds:.1f} | {processor_s() - before_s:.1f} | {megabytes:.0f} |")
