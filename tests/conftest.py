import atexit
import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# Compiling is most of the suite's time, and these settings cut it to a third. Run with XLA_FLAGS=""
# to test fully optimised code; the command-line tests in a new process always do.
if "XLA_FLAGS" not in os.environ:
    flags = [
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_disable_hlo_passes=cpu-parallel-task-assigner",  # each core has a worker
        "--xla_cpu_use_fusion_emitters=false",
    ]
    # XLA aborts on a flag that it lacks, so each goes only to versions that are known to have it.
    known = {"0.10": 3, "0.12": 2}.get(version("jaxlib")[:4], 0)
    os.environ.update(XLA_FLAGS=" ".join(flags[:known]), JAX_DISABLE_MOST_OPTIMIZATIONS="1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a worker already
# Each run starts with an empty store of compiled programs, which its workers share.
if "PYTEST_XDIST_WORKER" not in os.environ:
    STORE = tempfile.TemporaryDirectory(prefix="jtail-tests-", ignore_cleanup_errors=True)
    os.environ["JTAIL_CACHE_DIR"] = STORE.name
    atexit.register(STORE.cleanup)
os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest
from hypothesis import settings

import jtail
from jtail import _kernels

gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and little garbage
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run all cases, the slowest too")
    parser.addoption("--slow", action="store_true", help="run only the slow cases that CI adds")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:  # tests that share compiled code run in one worker
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    if not config.getoption("--exhaustive"):
        items[:] = [
            item
            for item in items
            if not item.get_closest_marker("exhaustive")
            and bool(item.get_closest_marker("slow")) == config.getoption("--slow")
        ]


@pytest.fixture
def x64():
    """For tests of the core. Workflows are tested with 64-bit mode off, as users run them."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs for longer than it compiles."""
    monkeypatch.setattr(_kernels, "_PROGRAMS", type(_kernels._PROGRAMS)())
    usual = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", usual)


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Thousands of compiled programs would otherwise exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _release_many_maps(request):
    """One module's exhaustive cases can do that too. Linux allows 65,530 by default."""
    yield
    maps, costly = Path("/proc/self/maps"), request.node.get_closest_marker("exhaustive")
    if costly and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def prices():
    return jtail.demo_prices()


@pytest.fixture(scope="session")
def returns(prices):
    return jtail.log_returns(prices)
