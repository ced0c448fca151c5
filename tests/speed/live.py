"""How often `ampbench live` updates on the simulator, and whether its memory stays flat.

    python tests/speed/live.py [--updates N] [PLAN]

It starts the real command, and stands in for two pages: one that keeps up, and one that never
reads. The first lowers the drive by 0.01 dB every 100 updates. With no plan the signal is one
carrier of 4,096 symbols, under a mask. It needs Linux.
"""

import argparse
import asyncio
import os
import signal
import sys
import time
from pathlib import Path

import aiohttp
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from racks import COMMAND, process

WARM_UP = 100  # updates, in which kernels load and caches fill
TURN_EVERY = 100  # updates
HOUR = 36_000  # updates, at ten a second


def usage(pid):
    """Return a process's processor seconds and resident megabytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    seconds = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return seconds, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


async def watch(address, pid, updates):
    """Return the count, clock, processor time and memory at each update."""
    url, samples, state, turns = address.replace("/?", "/socket?"), [], {}, 0
    async with (
        aiohttp.ClientSession() as client,
        client.ws_connect(url) as _never_read,
        client.ws_connect(url) as page,
    ):
        while not samples or samples[-1][0] < WARM_UP + updates:
            state |= (news := await page.receive_json())
            await page.send_json({"do": "seen"})
            if news.get("rf", {}).get("state") == "off":
                await page.send_json({"do": "on", "stops": state["rf"]["stops"]})
            if news.get("frame", {}).get("count", 0) >= WARM_UP:
                samples.append((news["frame"]["count"], time.monotonic(), *usage(pid)))
                if samples[-1][0] > WARM_UP + TURN_EVERY * turns:
                    turns, key = turns + 1, state["controls"]["drive_key"]
                    drive = state["controls"]["drive"] + (-0.01 if key.endswith("_dbm") else 0.01)
                    await page.send_json({"do": "set", "drive_key": key, "drive": drive})
    return np.array(samples).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plan", nargs="*")
    parser.add_argument("--updates", type=int, default=3000, help=f"an hour is {HOUR}")
    args = parser.parse_args()
    with process(*COMMAND, "live", *args.plan, "--no-browser") as child:
        address = child.stdout.readline().strip() or sys.exit(child.stderr.read())
        count, clock_s, processor_s, rss_mb = asyncio.run(watch(address, child.pid, args.updates))
        child.send_signal(signal.SIGINT)
    updates, later = np.ptp(count), count >= np.median(count)
    each_s, grown_mb = np.ptp(processor_s) / updates, rss_mb[-1] - rss_mb[later][0]
    print(f"Updates           {updates:,.0f}, after {WARM_UP} to warm up")
    print(
        f"By the clock      {updates / np.ptp(clock_s):.1f} a second, load {os.getloadavg()[1]:.1f}"
    )
    print(f"Processor time    {1e3 * each_s:.0f} ms an update: {1 / each_s:.1f}/s on a free core")
    quarters = ", ".join(f"{np.median(part):.1f}" for part in np.array_split(rss_mb, 4))
    print(f"Resident memory   {quarters} MB, by quarters")
    print(f"Its growth        {grown_mb:+.1f} MB over the second half")


if __name__ == "__main__":
    main()
