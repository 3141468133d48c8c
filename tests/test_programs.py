"""How many programs a session compiles, and the store that keeps them for the next."""

import json
import os
import shutil
import subprocess
import sys
import textwrap

import numpy as np
import pytest

import jtail
from jtail import _kernels, risk

from support import ROOT, close, compilations

pytestmark = [pytest.mark.filterwarnings("ignore::jtail.JtailWarning"), pytest.mark.slow]


@pytest.fixture
def no_programs(monkeypatch, tmp_path):
    """As in a new process with an empty store. Calling it again forgets only what is in memory."""
    monkeypatch.setenv("JTAIL_CACHE_DIR", str(tmp_path / "store"))

    def forget():
        monkeypatch.setattr(_kernels, "_PROGRAMS", type(_kernels._PROGRAMS)())

    for hasty in (False, True):
        _kernels._compiler_options(hasty)
    forget()
    return forget


def session(prices):
    returns = jtail.log_returns(prices)
    fit = jtail.fit(returns)
    fit.summary()
    jtail.value_at_risk(fit.model, level=[0.95, 0.99])
    jtail.backtest(prices.iloc[-270:])
    jtail.compare(returns)
    jtail.fit(returns, volatility="garch")
    jtail.extremes.fit_gev(returns.iloc[:, 0].resample("ME").max()).return_level_interval(100)
    return fit


def test_a_session_compiles_few_programs_and_the_next_none(no_programs, prices, returns):
    pair = prices[["USD", "GBP"]].iloc[-500:]
    with compilations() as seen:
        fit = session(pair)
    assert len(seen) <= 15  # t: 5, with errors; VaR: 1; five more copulas: 6; GARCH: 2; GEV: 1

    with compilations() as seen:
        for series, rows in ((3, 700), (8, 100), (1, 3000)):
            jtail.fit(returns.iloc[-rows:, :series]).summary()
        for method in ("pseudo", "tau"):
            jtail.fit(returns.iloc[-300:, :4], "student180", method=method).interval("copula.df")
        jtail.fit(returns.iloc[-300:, :3], volatility="gjr").bootstrap(3)
        fit.bootstrap(20).interval("copula.corr")
        risk.contributions(fit, [1, 2])
    assert not seen

    no_programs()
    with compilations() as seen:
        close(session(pair).stderr["copula.df"], fit.stderr["copula.df"], 0)
    assert not seen


def test_an_interval_of_var_compiles_once(returns):
    first, second = (jtail.fit(returns.iloc[-n:, :2], "gaussian", "normal") for n in (200, 900))
    risk.interval(first, [1, 0], draws=2000)
    with compilations() as seen:
        risk.interval(second, [2, 1], draws=2000, seed=3)
    assert not seen


def spread():
    """It needs one small program."""
    return jtail.fit_margin(np.exp(np.arange(10.0)), "lognormal").params["scale"]


def test_a_damaged_program_is_compiled_again(no_programs, tmp_path):
    spread()
    [path] = (tmp_path / "store").iterdir()
    whole = path.read_bytes()
    for content in (b"", whole[:-10], whole[:40] + bytes(8) + whole[48:]):
        path.write_bytes(content)
        no_programs()
        with compilations() as seen:
            close(spread(), 8.25**0.5)
        assert len(seen) == 1


@pytest.mark.parametrize("fault", ["off", "a file", "open to all"])
def test_with_no_sound_folder_only_speed_is_lost(no_programs, monkeypatch, tmp_path, fault):
    if fault == "off":
        monkeypatch.setenv("JTAIL_CACHE_DIR", "")
    elif fault == "a file":
        (tmp_path / "store").write_text("mine")
    else:
        (tmp_path / "store").mkdir()
        (tmp_path / "store").chmod(0o777)
    close(spread(), 8.25**0.5)
    assert not list(tmp_path.rglob("*.kernel"))


def test_a_process_whose_source_has_changed_stores_nothing(no_programs, monkeypatch, tmp_path):
    monkeypatch.setattr("jtail._program_store._IMPORTED_AT", 0)
    close(spread(), 8.25**0.5)
    assert not list(tmp_path.rglob("*.kernel"))


def test_the_store_drops_its_oldest_programs_and_nothing_else(no_programs, monkeypatch, tmp_path):
    store = tmp_path / "store"
    store.mkdir(0o700)
    for age, name in enumerate(["a" * 64 + ".kernel", "b" * 64 + ".kernel", "notes.kernel"], 1):
        (store / name).write_bytes(bytes(600_000))
        os.utime(store / name, (1e9 - age, 1e9 - age))
    monkeypatch.setenv("JTAIL_CACHE_MB", "1")
    spread()
    left = {path.stem for path in store.iterdir()}
    assert (len(left), {"a" * 64, "notes"} - left) == (3, set())


SCRIPT = """
import json, sys
import jax, numpy as np, jtail

class Own(jtail.margins.LogNormal):
    def _log_density(self, x):
        return super()._log_density(x) + float(sys.argv[1])

seen = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **_: seen.append(event.endswith("backend_compile_duration"))
)
x = np.exp(np.arange(10.0))
plain = jtail.fit_margin(x, "lognormal").loglik
compiled = sum(seen)
print(json.dumps([compiled, plain, jtail.fit_margin(x, Own).loglik - plain]))
"""


def test_processes_share_the_store_and_never_get_stale_code(tmp_path):
    shutil.copytree(ROOT / "jtail", tmp_path / "jtail")
    (tmp_path / "job.py").write_text(textwrap.dedent(SCRIPT))
    environment = os.environ | {"JTAIL_CACHE_DIR": str(tmp_path / "store")}

    def run(*bonuses):
        commands = [[sys.executable, tmp_path / "job.py", str(bonus)] for bonus in bonuses]
        running = [
            subprocess.Popen(own, env=environment, stdout=subprocess.PIPE) for own in commands
        ]
        return np.array([json.loads(process.communicate(timeout=120)[0]) for process in running])

    exact = -5 * np.log(2 * np.pi * np.e * 8.25) - 45
    first = run(1, 2)  # both at once, on an empty store
    close(first[:, 1:], [[exact, 10], [exact, 20]])
    assert first[:, 0].any()
    close(run(3), [0, exact, 30])

    # An edit that keeps the file's size and date must still be seen.
    source = tmp_path / "jtail" / "margins" / "_normal.py"
    status = source.stat()
    source.write_text(source.read_text().replace("return -0.5 *", "return -1.5 *"))
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    shutil.rmtree(source.parent / "__pycache__", ignore_errors=True)
    close(run(0)[0, 1], exact - 10)
