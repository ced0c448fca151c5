"""An earlier commit of ampbench, unpacked from git, for a benchmark to run as its baseline."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMIT = "619c716"
# The `ampbench` command of whichever tree the environment names. -P keeps the current folder out.
COMMAND = (sys.executable, "-P", "-c", "from ampbench.bench.cli import main; main()")

_REPOSITORY = Path(__file__).parents[2]


def unpacked(commit=COMMIT):
    """Return a folder that holds the commit as `ampbench`. It is kept for the next run."""
    folder = _REPOSITORY / "build" / f"released-{commit}"
    if folder.exists():
        return folder
    archive = subprocess.run(["git", "-C", _REPOSITORY, "archive", commit], capture_output=True)
    if archive.returncode:
        raise SystemExit(f"This benchmark needs commit {commit}. Run it in a full git clone.")
    folder.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        partial = Path(scratch) / "tree"  # so that an interrupted run leaves no half of a tree
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(partial / "ampbench", filter="data")
        partial.rename(folder)
    return folder


def environment(commit=COMMIT):
    """Return the environment in which Python imports that commit as `ampbench`.

    subprocess.run([*COMMAND, "--help"], env=environment())
    """
    return os.environ | {"PYTHONPATH": str(unpacked(commit))}
