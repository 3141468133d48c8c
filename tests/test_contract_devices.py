"""Every family under `pmap` and `shard_map`, with JAX's default checks and strict rank promotion.

The checks need no second device. `test_several_devices` runs cases again with four.
"""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jtail import Joint, copulas, margins

from families import FAMILIES, NUMPYRO_MARGINS, every_margin, named
from support import KEY, close

pytestmark = pytest.mark.slow

USUAL = [
    ("StudentT", "pmap", 32),
    ("StudentT", "shard_map", 64),
    ("Gumbel", "shard_map", 32),
    ("Clayton", "pmap", 64),
    ("batched Frank", "shard_map", 32),
]


def makers():
    """Laws are built inside a test, in its precision."""
    for family in FAMILIES:
        yield named(family), lambda f=family: f.member(4 if f.many else 2), family.density
    yield "batched Frank", lambda: copulas.Frank(np.array([-3.0, 0, 2])), True
    yield "rotated", lambda: copulas.Rotated(copulas.StudentT(rho=[0.1, 0.5], df=4.0), 90), True
    for j, margin in enumerate(every_margin()):
        yield f"margin {named(margin)}{j}", lambda j=j: every_margin()[j], True
    for margin, _ in NUMPYRO_MARGINS:
        yield (
            f"joint {named(margin)}",
            lambda own=margin: Joint(copulas.Gaussian(0.5), [own, margins.StudentT(4.0)]),
            True,
        )


def cases():
    return [
        pytest.param(
            make,
            density,
            route,
            bits,
            id=f"{name}-{route}-{bits}",
            marks=[] if (name, route, bits) in USUAL else [pytest.mark.exhaustive],
        )
        for name, make, density in makers()
        for route in ("pmap", "shard_map")
        for bits in (32, 64)
    ]


def over_devices(function, route):
    """The total of function(law, key) over keys[device], with the law shared by all."""
    if route == "pmap":
        return lambda law, keys: jax.pmap(function, in_axes=(None, 0))(law, keys).sum()
    return jax.shard_map(
        lambda law, keys: jax.lax.psum(function(law, keys[0]), "device"),
        mesh=Mesh(jax.devices(), "device"),
        in_specs=(PartitionSpec(), PartitionSpec("device")),
        out_specs=PartitionSpec(),
    )


@pytest.mark.parametrize(("make", "density", "route", "bits"), cases())
def test_draws_densities_and_gradients(make, density, route, bits):
    def function(law, key):
        x = law.sample(key, (6,))
        return jnp.sin(x).sum() + (law.log_prob(x).sum() if density else 0)

    def one_by_one(law, keys):
        return jax.vmap(function, (None, 0))(law, keys).sum()

    with jax.enable_x64(bits == 64):
        law, keys = make(), jax.random.split(KEY, jax.device_count())
        expected = jax.jit(jax.value_and_grad(one_by_one))(law, keys)
        with jax.numpy_rank_promotion("raise"):
            both = jax.value_and_grad(over_devices(function, route))
            found = (both if route == "pmap" else jax.jit(both))(law, keys)
    assert found[0].dtype == f"float{bits}"
    for mine, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        close(mine, theirs, *[1e-8 if bits == 64 else 2e-3] * 2)


@pytest.mark.exhaustive
def test_several_devices():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    command = [sys.executable, "-m", "pytest", "-n0", "--slow", __file__]
    done = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    assert f"{len(USUAL)} passed" in done.stdout.decode()
