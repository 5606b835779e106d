"""Fixed points, their stability, and their pictures."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import saltus as sl

PREDATION = sl.models.lotka_volterra()
BISTABLE = sl.Network("2 X -> 3 X @ 0.015; 3 X -> 2 X @ 1e-4 / 6; 0 <-> X @ b, 3.5", {"b": 200})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_predator_and_prey_have_a_centre_that_competition_makes_a_spiral():
    origin, centre = sl.fixed_points(PREDATION)
    assert (origin.kind, centre.kind, centre.stable) == ("saddle", "centre", False)
    assert_allclose([origin.eigenvalues, centre.eigenvalues], [[0.5, -0.5], [0.5j, -0.5j]])
    points = sl.fixed_points(PREDATION, params={"kc": 0.2})
    assert list(points.kinds) == ["saddle", "stable spiral", "saddle"]
    assert_allclose(list(points.counts.values()), [[0, 500, 2500], [0, 400, 0]])
    assert "stable spiral: X = 500, Y = 400" in repr(points)


def test_the_portrait_draws_the_nullclines():
    ax = sl.fixed_points(PREDATION, params={"kc": 0.2}).plot(["Y", "X"])
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    y, x = lines["dX/dt = 0"][:-1].T
    assert_allclose(y, 500 - 0.2 * x, atol=2)  # half a cell of the grid
    assert_allclose(lines["stable spiral"], [[400, 500]])
    with pytest.raises(sl.ModelError, match="species must be 2"):
        sl.fixed_points(PREDATION).plot("X")


def test_a_sweep_finds_every_root_of_a_cubic(tmp_path):
    inflow = np.array([20.0, 60.0, 200.0, 243.0, 300.0])
    points = sl.fixed_points(BISTABLE, params={"b": inflow})
    for i, b in enumerate(inflow):
        cubic = np.polynomial.Polynomial([b, -3.5, 0.015, -1e-4 / 6])
        roots = np.sort([root.real for root in cubic.roots() if not root.imag])
        assert_allclose(points.counts["X"][i], [*roots, np.nan, np.nan][:3])
        assert_allclose(points.eigenvalues[i, : points.found[i], 0], cubic.deriv()(roots))
    assert list(points.stable.sum(axis=1)) == [1, 2, 2, 2, 1]
    assert [len(line.get_xdata()) for line in points.plot().lines] == [8, 3]
    ax = points.plot(at={"b": 200})
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("X", "dX/dt")
    points.save(tmp_path / "points.nc")
    assert (sl.load(tmp_path / "points.nc").kinds == points.kinds).all()


def test_conservation_leaves_no_zero_eigenvalue_but_a_line_of_points_does():
    network = sl.Network(
        "S + I -> 2 I @ lam / 1000; I -> S @ mu", {"lam": 2, "mu": 1}, {"S": 990, "I": 10}
    )
    endemic, healthy = sl.fixed_points(network)
    assert endemic.counts == pytest.approx({"S": 500, "I": 500}) and healthy.counts["I"] == 0
    assert_allclose([endemic.eigenvalues, healthy.eigenvalues], [[-1], [1]])
    assert [point.kind for point in sl.fixed_points(network, params={"lam": 1})] == ["degenerate"]
    with pytest.warns(sl.AccuracyWarning, match="line or surface"):
        assert not sl.fixed_points(network, params={"lam": 0, "mu": 0}).isolated.any()


def test_fixed_points_refuse_what_they_cannot_answer():
    with pytest.raises(sl.ModelError, match=r"sl\.stationary"):
        jax.grad(lambda b: sl.fixed_points(BISTABLE, params={"b": b}).counts["X"][0])(1.0)
    with pytest.raises(sl.ModelError, match="constant rates"):
        sl.fixed_points(sl.Network("0 -> X @ t"))
    with pytest.raises(sl.SimulationError, match="negative"):
        sl.fixed_points(BISTABLE, params={"b": -1})
