"""How long a new process waits, against an earlier commit in the same run.

    python benchmarks/waiting.py [--against fce2c17] [--rounds 3]

It prints the table of docs/speed.md, and fails if a ratio is under its floor.
"""

import argparse
import compileall
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
CALLS = [str(ROOT / "benchmarks" / "first_calls.py")]
OTHER_DATA = ["2012", "CAD", "AUD", "SEK", "NOK", "CHF"]  # twice the rows, and 4 or 5 series
REPORT = ["-m", "jtail", "report", "--demo"]
# In order: the title, the arguments, whether the store is emptied first, and the floor.
JOBS = [
    ("`first_calls.py`, empty store", CALLS, True, 3),
    ("The same in a second process", CALLS, False, 10),
    ("A further process, on other numbers of rows and series", CALLS + OTHER_DATA, False, 6),
    ("`jtail report --demo`, empty store", REPORT, True, 2.5),
    ("The same in a second process", REPORT, False, None),
]


def earlier_source(commit, folder):
    """A folder inside this one, which holds the package as it was at that commit."""
    archive = subprocess.check_output(["git", "archive", commit, "jtail"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(folder, "earlier"), filter="data")
    return Path(folder, "earlier")


def measured(arguments, source, folder):
    """The whole process's seconds, and its peak memory in MB."""
    environment = os.environ | {"PYTHONPATH": str(source), "JTAIL_CACHE_DIR": f"{folder}/store"}
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=environment, stdout=quiet, stderr=quiet
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(arguments)} failed under {source}")
    return time.perf_counter() - start, usage.ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    )


def one_round(sources, scratch):
    """[job][side]. The sides take turns, so that a change in the machine's pace touches both."""
    found, folders = [], []
    for title, arguments, empty, _ in JOBS:
        folders = [tempfile.mkdtemp(dir=scratch) for _ in sources] if empty else folders
        found.append([measured(arguments, *pair) for pair in zip(sources, folders, strict=True)])
        print(title, *(f"{seconds:.1f} s" for seconds, _ in found[-1]), file=sys.stderr)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="fce2c17", help="a commit")
    parser.add_argument("--rounds", type=int, default=3, help="each figure is their median")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sources = ROOT, earlier_source(options.against, scratch)
        for source in sources:
            compileall.compile_dir(source / "jtail", quiet=1)  # as pip does
        rounds = [one_round(sources, scratch) for _ in range(options.rounds)]

    print(
        "| Whole process | Time (earlier) | Ratio | Floor | Peak MB (earlier) |",
        "|---" * 5 + "|",
        sep="\n",
    )
    held = True
    for (title, _, _, floor), runs in zip(JOBS, zip(*rounds, strict=True), strict=True):
        (now, memory), (then, earlier) = (
            map(statistics.median, zip(*side, strict=True)) for side in zip(*runs, strict=True)
        )
        ratio = statistics.median(old[0] / new[0] for new, old in runs)
        held &= ratio >= (floor or 0)
        cells = (
            title,
            f"{now:.1f} s ({then:.0f})",
            f"**{ratio:.1f}x**",
            f"{floor}x" if floor else "",
        )
        print("|", " | ".join(cells), f"| {memory:,.0f} ({earlier:,.0f}) |")
    sys.exit(0 if held else "a ratio is under its floor")


if __name__ == "__main__":
    main()
