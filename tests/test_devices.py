import os
import socket
import subprocess
import sys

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
def test_two_processes(tmp_path, on_one_device):
    """They select the largest losses on the device, and one process does so on the host."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for found in run_processes(tmp_path, 1, [(port, 0), (port, 1)]):
        assert_same(found, on_one_device, 2)


@pytest.mark.filterwarnings("ignore::jtail.JtailWarning")
@pytest.mark.slow
def test_kernels_lower_for_cuda_with_no_call_to_the_host(monkeypatch, returns):
    calls, run = {}, Kernel.__call__

    def record(kernel, *args, **options):
        calls[kernel, options.get("function"), options.get("static")] = args, options
        return run(kernel, *args, **options)

    monkeypatch.setattr(Kernel, "__call__", record)
    monkeypatch.setattr("jtail.risk._draws.host_is_near", lambda: False)
    monkeypatch.setattr("jtail.special._tiles.host_is_near", lambda: False)
    workflows.results()
    jtail.value_at_risk(jtail.fit(returns.iloc[-120:, :3], volatility="garch"), draws=1000)
    jtail.extremes.fit_gev(returns["USD"].to_numpy()[:30])
    assert len(calls) >= 10
    for (kernel, *_), (args, options) in calls.items():
        program = jax.jit(lambda *args: kernel.function(*args, **options))  # noqa: B023
        with jax.enable_x64(True):
            module = jax.export.export(program, platforms=["cuda"])(*args).mlir_module()
        assert "callback" not in module
        assert "lapack" not in module
