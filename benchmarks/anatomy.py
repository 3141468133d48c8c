"""Where the two backtests spend their time, beside the cost of their random numbers alone.

python benchmarks/anatomy.py
"""

import collections
import functools
import warnings

import jax
import numpy as np

from jtail._batches import in_chunks
from jtail._kernels import Kernel
from jtail.risk import _by_model
from jtail.special._draws import uniform
from jtail.special._keys import key_at
from jtail.special._store import stored

from jobs import JOBS
from measure import timed

UNIFORMS = {"gumbel-backtest": 3, "t-backtest": 12}  # for each draw
spent = collections.Counter()


def watch(name):
    step = getattr(_by_model, name)

    def run(*args, **named):
        result, spent[name] = timed(lambda: step(*args, **named))
        return result

    setattr(_by_model, name, run)


def uniforms(days, count):
    def of_day(day):
        return stored(uniform(key_at(0, day), (count, 10_000), float))[0, 0]

    return jax.lax.map(of_day, days)


def bare_draws(days, count):
    kernel = functools.partial(Kernel(uniforms, "count"), count=count)
    return min(timed(lambda: in_chunks(kernel, days, 32))[1] for _ in range(3))


def numpy_draws(days, count):
    rng, buffer = np.random.default_rng(0), np.empty((count, 10_000))
    return timed(lambda: [rng.random(out=buffer) for _ in range(days)])[1]


def main():
    warnings.simplefilter("ignore")
    watch("roll")
    watch("simulate_cases")
    for name, count in UNIFORMS.items():
        run, days = JOBS[name].ours(), JOBS[name].days()
        run()
        total, floor = timed(run)[1], bare_draws(days, count)
        numpy = numpy_draws(days, count)
        print(
            f"{name}: {total:.2f} s; fitting {spent['roll'] / total:.0%}, simulating"
            f" {spent['simulate_cases'] / total:.0%}; uniforms alone {floor:.2f} s, or 1 /"
            f" {total / floor:.0f} ({numpy:.2f} s in NumPy on one core)"
        )


if __name__ == "__main__":
    main()
