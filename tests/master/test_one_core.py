"""One core is what a cluster job gets by default, and a call back to the host deadlocks on it."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import saltus as sl

SCRIPT = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import saltus as sl
print(sl.first_passage(sl.models.sir(N=200), "I == 0", method=sl.MasterEquation()).mean_time)
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot pin a process")
def test_first_passage_on_one_core():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, timeout=200, check=True
    )
    assert_allclose(float(run.stdout), 6.44109, rtol=1e-6)


@pytest.mark.parametrize(
    "figure",
    [
        lambda *model, **ask: sl.stationary(*model, **ask).mean["I"],
        lambda *model, **ask: sl.stationary(*model, given="I > 0", **ask).extinction_rate,
        lambda *model, **ask: sl.first_passage(*model, "I == 0", **ask).mean_time,
    ],
    ids=["stationary", "quasi_stationary", "first_passage"],
)
def test_no_long_run_solve_calls_the_host(figure):
    def traced(lam):
        return figure(sl.models.sis(N=20), params={"lam": lam}, method=sl.MasterEquation())

    assert "callback" not in str(jax.make_jaxpr(traced)(2.0))


def test_classes_follow_traced_rates_that_are_zero():
    network = sl.Network("A <-> B @ on, off; A -> C @ 1", {"on": 1, "off": 1}, {"A": 1})

    def figures(on, off):
        ask = {"params": {"on": on, "off": off}, "method": sl.MasterEquation()}
        fate = sl.first_passage(network, "C == 1", **ask)
        return sl.stationary(network, **ask).mean["B"], fate.censored, fate.mean_time

    found = jax.jit(jax.vmap(figures))(jnp.array([3.0, 3.0, 0.0]), jnp.array([2.0, 0.0, 0.0]))
    assert_allclose(found, [[0, 0.75, 0], [0, 0.75, 0], [2.5, 0.25, 1]], atol=1e-6)
