"""Run every comparison, and write its table into docs/speed.md.

    python benchmarks/run.py [--data DEM_GBP.csv] [JOB ...]

Without that file, the ECB dollar and pound stand in. With some jobs named, it only prints.
"""

import argparse
import os
import re
import statistics
import sys
import tempfile
from pathlib import Path

from jobs import JOBS
from measure import command_seconds, side_of

PAGE = Path(__file__).parent.parent / "docs" / "speed.md"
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


def row_of(name):
    job = JOBS[name]
    ours, theirs = side_of(name, "jtail"), side_of(name, "peer", job.parts)
    scale = job.scale(theirs.results)
    gap, same = job.check(ours.results[0], theirs.results)
    print(
        f"{name}: {ours.seconds:.3g} s against {scale * theirs.seconds:.3g} s; cold,"
        f" {ours.cold:.1f} s against {theirs.cold:.1f} s",
        file=sys.stderr,
    )
    return same, [
        job.title,
        job.against + " *" * (scale != 1),
        f"**{ratio(scale * theirs.seconds / ours.seconds)}**",
        f"{job.floor}x" if job.floor else "",
        ratio((theirs.cold + (scale - 1) * theirs.seconds) / ours.cold),
        f"{ours.first:.1f} s",
        f"{ours.megabytes:,.0f} ({theirs.megabytes:,.0f})",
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
    options = parser.parse_args()
    if options.data:
        os.environ["DEM_GBP"] = options.data
    agreed, rows = zip(*map(row_of, options.jobs or JOBS), strict=True)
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
