"""Run every comparison, and write its table into docs/speed.md.

    python benchmarks/run.py [--data DEM_GBP.csv] [--shares SHARES.csv] [--rounds 3] [JOB ...]

Without those files, the ECB dollar and pound stand in for the first, and simulated returns for the
twenty shares. With some jobs named, it only prints.
"""

import argparse
import compileall
import os
import re
import statistics
import sys
import tempfile
from pathlib import Path

from jobs import JOBS
from measure import command_seconds, side_of

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "speed.md"
HEADER = [
    "Job",
    "Peer",
    "Ratio",
    "Floor",
    "Cold ratio",
    "First call",
    "Peak MB (peer)",
    "The answers differ by",
]


def ratio(value):
    return f"{value:,.0f}x" if value >= 10 else f"{value:.2g}x"


def figures_of(name):
    """One round, in which the two sides run one after the other."""
    job = JOBS[name]
    ours, theirs = side_of(name, "jtail"), side_of(name, "peer", job.parts)
    scale = job.scale(theirs.results)
    print(
        f"{name}: {ours.seconds:.3g} s against {scale * theirs.seconds:.3g} s; cold,"
        f" {ours.cold:.1f} s against {theirs.cold:.1f} s",
        file=sys.stderr,
    )
    warm = scale * theirs.seconds / ours.seconds
    cold = (theirs.cold + (scale - 1) * theirs.seconds) / ours.cold
    figures = scale, warm, cold, ours.first, ours.megabytes, theirs.megabytes
    return figures, (ours.results[0], theirs.results)


def row_of(name, rounds):
    job = JOBS[name]
    with tempfile.TemporaryDirectory() as folder:
        job.prepare(folder)
        figures, answers = zip(*(figures_of(name) for _ in range(rounds)), strict=True)
    scale, warm, cold, first, ours, theirs = map(statistics.median, zip(*figures, strict=True))
    gap, same = job.check(*answers[0])
    return same, [
        job.title,
        job.against + ("" if scale == 1 else " *"),
        f"**{ratio(warm)}**",
        f"{job.floor}x" if job.floor else "",
        ratio(cold),
        f"{first:.1f} s",
        f"{ours:,.0f} ({theirs:,.0f})",
        gap if same else f"TOO MUCH: {gap}",
    ]


def start_up():
    demo, runs = [sys.executable, "-m", "jtail", "var", "--demo"], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            commands = [sys.executable, "-c", "import numpyro"], demo, demo
            runs.append([command_seconds(command, JTAIL_CACHE_DIR=folder) for command in commands])
    unit, cold, warm = map(statistics.median, zip(*runs, strict=True))
    return (
        f"`jtail var --demo` takes {cold:.1f} s with an empty cache and {warm:.1f} s with a warm"
        f" one: {cold / unit:.1f} and {warm / unit:.1f} times\nthe {unit:.1f} s of `import"
        " numpyro`."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--data", help="the DEM/GBP prices")
    parser.add_argument("--shares", help="the prices of twenty shares, for vines")
    parser.add_argument("--rounds", type=int, default=3, help="each figure is their median")
    options = parser.parse_args()
    compileall.compile_dir(ROOT / "jtail", quiet=1)  # as pip does, and has done for the peers
    if options.data:
        os.environ["DEM_GBP"] = options.data
    if options.shares:
        os.environ["SHARES"] = options.shares
    found = [row_of(name, options.rounds) for name in options.jobs or JOBS]
    agreed, rows = zip(*found, strict=True)
    text = "\n".join(f"| {' | '.join(row)} |" for row in [HEADER, ["---"] * len(HEADER), *rows])
    if not options.jobs:
        text += f"\n\n{start_up()}"
        place = r"(?<=<!-- run.py -->\n).*?(?=<!-- end -->)"
        PAGE.write_text(
            re.sub(place, lambda _: f"\n{text}\n\n", PAGE.read_text(), count=1, flags=re.S)
        )
    print(text)
    sys.exit(0 if all(agreed) else "some answers differ")


if __name__ == "__main__":
    main()
