"""The coefficients, and what is refused."""

import dataclasses

import numpy as np
import pytest
from compiling import compiles, compiles_nothing

import saltus as sl

FP = sl.FokkerPlanck()


def test_moran_coefficients():
    N, mu, x = 1000, 0.01, np.linspace(0, 1, 5)
    arguments = sl.models.moran(N=N, mu=mu), {"A": N * x, "B": N * (1 - x)}
    np.testing.assert_allclose(FP.drift(*arguments)["A"], mu * (1 - 2 * x), atol=1e-15)
    diffusion = 2 * x * (1 - x) * N / (N - 1) + mu
    np.testing.assert_allclose(FP.diffusion(*arguments)["A", "B"], -diffusion)


def test_coefficients_in_nine_dimensions():
    vilar = sl.models.vilar()
    counts = dict.fromkeys(vilar.species, 2)
    diffusion = sl.FokkerPlanck.diffusion(vilar, counts, params={"gamma_c": [1, 3]})
    assert diffusion.matrix.shape == (2, 9, 9)
    np.testing.assert_allclose(diffusion["A", "C"], [-4, -12])
    assert sl.FokkerPlanck.drift(vilar, counts)["C"] == 2 * 4 - 2


SIS = sl.models.sis()
SEASONAL = sl.Network("0 -> X @ 1 + sin(t); X -> 0 @ 1")
RESET = sl.Network("0 -> X @ 1", events=[sl.Event("X > 5", {"X": 0})])


def with_net_rate(network):
    reactions = [dataclasses.replace(r, net_rate=True) for r in network.reactions]
    return network.replaced(reactions=reactions)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sl.stationary(sl.models.vilar(), method=FP), "one or two dimensions"),
        (lambda: sl.stationary(with_net_rate(SIS), method=FP), "net rate"),
        (lambda: sl.stationary(SEASONAL, method=FP), "depends on t"),
        (lambda: sl.first_passage(SEASONAL, "X > 5", method=FP), "needs t_max"),
        (lambda: sl.statistics(RESET, [1], method=FP), "timed events"),
        (lambda: sl.first_passage(SIS, "S * I < 5", method=FP), "straight walls"),
        (lambda: sl.stationary(SIS, method=sl.FokkerPlanck(cells=(32, 32))), "one dimension"),
        (lambda: sl.FokkerPlanck(cells=33), "even"),
        (lambda: sl.FokkerPlanck(cells=2), "cells"),
        (lambda: sl.FokkerPlanck(tolerance=0), "tolerance"),
        (lambda: FP.drift(SIS, {"S": 1}), "lacks I"),
        (lambda: FP.drift(SIS, {"S": 1, "I": -1}), "not negative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sl.ModelError, match=message):
        call()


def test_other_defaults_do_not_recompile():
    fixed = "B == 0 or A == 0"  # in an order that no other test has compiled
    with compiles():
        sl.first_passage(sl.models.moran(N=50), fixed, method=sl.FokkerPlanck())
    with compiles_nothing():
        fate = sl.first_passage(sl.models.moran(N=80), fixed, method=sl.FokkerPlanck())
    assert fate.mean_time == pytest.approx(80 * 79 * np.log(2), rel=1e-3)
