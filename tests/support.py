import contextlib
import csv
import json
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(2026)
CORR3 = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])


def reference(name):
    """The rows of a file of values from mpmath, with numbers as floats and `u` as an array."""

    def parse(key, text):
        if key == "family":
            return text
        return np.array(text.split(), float) if key == "u" else float(text or "nan")

    with open(ROOT / "tests" / "reference" / name) as file:
        return [
            {key: parse(key, text) for key, text in row.items()} for row in csv.DictReader(file)
        ]


def column(rows, key):
    return np.array([row[key] for row in rows])


def dem_gbp_reference():
    return json.loads((ROOT / "tests" / "reference" / "dem_gbp.json").read_text())


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} may not be redistributed, and is not in ../shared/data")
    return path


def close(actual, expected, rtol=1e-9, atol=0.0):
    """Like `assert_allclose`, but NaN never passes, and the expected value may broadcast."""
    actual = np.asarray(actual)
    np.testing.assert_allclose(
        actual, np.broadcast_to(expected, actual.shape), rtol, atol, equal_nan=False
    )


def random_correlation(dim, seed=0):
    factors = np.random.default_rng(seed).normal(size=(dim, dim + 3)) + 0.5
    return np.corrcoef(np.c_[factors, -factors])


@contextlib.contextmanager
def compilations():
    """A list that gains an entry each time XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
