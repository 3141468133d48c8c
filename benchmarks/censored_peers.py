"""Loops of censored fits, with GPD margins and a Gumbel copula. Each returns the call to time."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

# R starts and reads the data once, and then runs the loop each time that it is sent a line.
LOOP = """
given <- commandArgs(TRUE)
sites <- as.integer(given[2])
numbers <- readBin(given[1], "double", file.size(given[1]) / 8)
limits <- matrix(numbers[1:(2 * sites)], 2)
x <- array(numbers[-(1:(2 * sites))], c((length(numbers) / 2 - sites) / sites, 2, sites))
fit <- function(k) evd::fbvpot(x[, , k], limits[, k], model = "log", std.err = FALSE)$deviance
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  cat(sprintf("%.12g", -suppressWarnings(sapply(1:sites, fit)) / 2), "\\n")
  flush(stdout())
}
"""


def evd_is_there():
    """Without starting R, which would count towards each side's cold time."""
    program = shutil.which("Rscript")
    return bool(program and any(Path(program).resolve().parent.parent.glob("lib*/R/*library/evd")))


def by_evd(x, thresholds):
    folder = tempfile.TemporaryDirectory()
    script, data = Path(folder.name, "loop.R"), Path(folder.name, "data")
    script.write_text(LOOP)
    np.r_[thresholds.ravel(), x.mT.ravel()].tofile(data)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen(["Rscript", script, data, str(len(x))], **pipes)

    def loop(kept=folder):
        print(file=process.stdin, flush=True)
        return np.array(process.stdout.readline().split(), float)

    return loop


def minus_loglik(point, excesses, rates, quiet):
    scales, shapes, theta = np.exp(point[:2]), point[2:4], point[4]
    above, z = excesses > 0, 1 + shapes * excesses / scales
    if (z <= 0).any():
        return 1e10
    tails = rates * z ** (-1 / shapes)
    y = -np.log1p(-tails)
    size = (y**theta).sum(1) ** (1 / theta)
    own = np.log(tails / (scales * z)) + y + (theta - 1) * np.log(y / size[:, None])
    both = np.log1p((theta - 1) / size[above.all(1)])
    corner = ((-np.log1p(-rates)) ** theta).sum() ** (1 / theta)
    return quiet * corner + size.sum() - own[above].sum() - both.sum()


def by_scipy(x, thresholds):
    from scipy import optimize

    def fit(rows, limits):
        above = rows > limits
        excesses = np.maximum(rows - limits, 0)[above.any(1)]
        start = np.r_[np.log(excesses.sum(0) / above.sum(0)), 0.1, 0.1, 1.5]
        given = excesses, above.sum(0) / (len(rows) + 1), len(rows) - len(excesses)
        bounds = [(None, None)] * 4 + [(1, None)]
        return -optimize.minimize(minus_loglik, start, given, "L-BFGS-B", bounds=bounds).fun

    return lambda: [fit(*own) for own in zip(x, thresholds, strict=True)]
