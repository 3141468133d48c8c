import atexit
import os
import tempfile
from importlib.metadata import version

# Compiling is most of the suite's time, and these flags cut it to a third. Run with XLA_FLAGS=""
# to test fully optimised code; the command-line tests in a new process always do.
if version("jaxlib").startswith("0.10."):
    flags = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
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

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run the slowest cases")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:  # tests that share compiled code run in one worker
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    if not config.getoption("--exhaustive"):
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]


@pytest.fixture
def x64():
    """For tests of the core. Workflows are tested with 64-bit mode off, as users run them."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Thousands of compiled programs would otherwise exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def prices():
    return jtail.demo_prices()


@pytest.fixture(scope="session")
def returns(prices):
    return jtail.log_returns(prices)
