import os
import socket
import subprocess
import sys
import warnings
from functools import partial

import jax
import numpy as np
import pytest

import jtail
from jtail._kernels import Kernel

import workflows
from support import ROOT, close


@pytest.fixture(scope="module")
def on_one_device():
    return workflows.results()


def as_on_a_gpu(monkeypatch, megabytes=""):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv("JTAIL_CHUNK_MB", str(megabytes))


def run_processes(folder, devices, arguments):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    paths = [folder / f"{j}.npz" for j in range(len(arguments))]
    running = [
        subprocess.Popen(
            [sys.executable, ROOT / "tests" / "workflows.py", path, *map(str, own)],
            env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        )
        for path, own in zip(paths, arguments, strict=True)
    ]
    try:
        assert not any([process.wait(300) for process in running])  # noqa: C419
    finally:
        for process in running:
            process.kill()
    return [dict(np.load(path)) for path in paths]


def assert_same(found, expected, devices):
    assert found.pop("devices") == devices
    for name, values in expected.items():
        close(found[name], values, 1e-7)


@pytest.mark.slow
def test_four_devices(tmp_path, on_one_device):
    [found] = run_processes(tmp_path, 4, [()])
    assert_same(found, on_one_device, 4)


@pytest.mark.slow
def test_all_work_goes_to_the_default_device(tmp_path, on_one_device):
    [found] = run_processes(tmp_path, 4, [(3,)])
    assert found.pop("ran on").tolist() == [3]
    assert_same(found, on_one_device, 0)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["auto", "plain"])
def test_ten_million_draws_take_a_few_calls_and_leave_little_to_copy(monkeypatch, sampling):
    """No kernel runs: each gives a constant in the shape of its results."""
    model, copied = jtail.Joint(jtail.copulas.Gaussian(0.5), jtail.margins.Normal(0, 0.01)), []

    def pretend(kernel, *args, **options):
        shapes = jax.eval_shape(lambda *args: kernel.function(*args, **options), *args)
        copied.append(sum(own.size for own in jax.tree.leaves(shapes)))
        return jax.tree.map(lambda own: np.full(own.shape, 0.01), shapes)

    monkeypatch.setattr(Kernel, "__call__", pretend)
    counts = []
    for megabytes in ("", 64):
        as_on_a_gpu(monkeypatch, megabytes)
        jtail.value_at_risk(model, draws=10**7, sampling=sampling)
        counts.append(len(copied) - sum(counts))
    assert counts[0] <= 3 < counts[1] <= 12
    assert sum(copied[: counts[0]]) < 200_000
    as_on_a_gpu(monkeypatch)
    for job in (
        partial(jtail.value_at_risk, pnl=workflows.sold_call),
        jtail.risk.contributions,
        jtail.risk.aggregate,
    ):
        copied.clear()
        with warnings.catch_warnings(action="ignore"):  # of the constants
            job(model, draws=10**7, sampling=sampling)
        assert len(copied) <= 8
        assert sum(copied) < 700_000  # of twenty million numbers
    as_on_a_gpu(monkeypatch, "many")
    with pytest.raises(ValueError, match="JTAIL_CHUNK_MB must be a positive number"):
        jtail.value_at_risk(model)


@pytest.mark.slow
def test_a_function_that_fails_on_a_device_is_refused(monkeypatch):
    model = jtail.Joint(jtail.copulas.Gaussian(0.5), jtail.margins.Normal(0, 1))
    as_on_a_gpu(monkeypatch, 8)
    with pytest.raises(ValueError, match=r"pnl gave NaN for .* as at x0 = -3"):
        jtail.value_at_risk(model, pnl=lambda x: jax.numpy.log(x[0] + 3), sampling="plain")


@pytest.mark.slow
def test_two_processes(tmp_path, on_one_device):
    """They select the largest losses on the device, and one process does so on the host."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for found in run_processes(tmp_path, 1, [(port, 0), (port, 1)]):
        assert_same(found, on_one_device, 2)


@pytest.mark.filterwarnings("ignore::jtail.JtailWarning")
@pytest.mark.slow
def test_kernels_for_a_gpu_agree_and_lower_for_cuda(monkeypatch, returns, on_one_device):
    calls, run = {}, Kernel.__call__

    def record(kernel, *args, **options):
        calls[kernel, *map(options.get, ("function", "static", "block", "recipe"))] = args, options
        return run(kernel, *args, **options)

    monkeypatch.setattr(Kernel, "__call__", record)
    as_on_a_gpu(monkeypatch, 8)
    assert_same(workflows.results() | {"devices": 1}, on_one_device, 1)
    jtail.value_at_risk(jtail.fit(returns.iloc[-120:, :3], volatility="garch"), draws=1000)
    jtail.extremes.fit_gev(returns["USD"].to_numpy()[:30])
    assert len(calls) >= 10
    for (kernel, *_), (args, options) in calls.items():
        program = jax.jit(lambda *args: kernel.function(*args, **options))  # noqa: B023
        with jax.enable_x64(True):
            module = jax.export.export(program, platforms=["cuda"])(*args).mlir_module()
        assert "callback" not in module
        assert "lapack" not in module
