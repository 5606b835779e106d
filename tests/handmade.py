"""Results filled in by hand, so that what they hold is known, and a way to compare two."""

import dataclasses
from typing import Any

import jax
import numpy as np

import saltus as sl
from saltus.method import Method
from saltus.network.sweep import make_sweep
from saltus.results.base import Result, array, origin, record, setting
from saltus.results.named import Named, Pairs

TIMES = np.array([0.0, 1.0, 2.5])
NETWORK = sl.Network(
    "A -> B @ k; B -> A @ q",
    {"k": 1.0, "q": 2.0, "N": 10},
    {"A": "N"},
    observables={"half": "A / 2"},
)


@dataclasses.dataclass(frozen=True)
class ByHand(Method):
    step: float | None = None
    limits: Any = ()


@record
class Modes(Result):
    """A record that the results package has never heard of."""

    nested: tuple = setting()
    inner: Method = setting()
    frequencies: Any = array("frequency")
    power: Named = array("*", "frequency")
    eigenvalues: Any = array("*", "mode")
    stable: Any = array("*")
    jacobian: Pairs = array("*")


def ramp(*shape):
    return np.arange(1.0, 1 + np.prod(shape)).reshape(shape)


def start(params=None, network=NETWORK, init=None):
    return origin(make_sweep(network, params, init), ByHand()) | {"n": 4, "seed": 7}


def statistics(params=None, network=NETWORK, init=None):
    fields = start(params, network, init)
    shape, names, first = (*fields["shape"], 3), network.outputs, network.species[0]
    return sl.Statistics(
        **fields,
        times=TIMES,
        mean=Named.from_columns(names, ramp(*shape, len(names))),
        variance=Named.from_columns(names, np.full((*shape, len(names)), 4.0)),
        stderr=Named.from_columns(names, np.ones((*shape, len(names)))),
        covariance=Pairs(names, names, ramp(*shape, len(names), len(names))),
        distribution=Named({first: np.broadcast_to([0.5, 0.25, 0.125], (*shape, 3))}),
        mass_above=Named({first: np.full(shape, 0.125)}),
        status=np.zeros(fields["shape"], np.int8)[()],
        failures=np.zeros(fields["shape"], int)[()],
    )


def paths(params=None, n=4):
    fields = start(params) | {"n": n}
    shape = (*fields["shape"], n)
    a = ramp(*shape, 3).astype(int)
    counts = Named({"A": a, "B": 2**53 - a, "half": a / 2})
    return sl.Paths(
        **fields, times=TIMES, counts=counts, jumps=a[..., 0], status=np.zeros(shape, np.int8)
    )


def jumps():
    return sl.Jumps(
        **start() | {"n": 2},
        t_max=3.0,
        times=np.array([[0, 0.5, 2.0], [0, 1.0, np.nan]]),
        reaction=np.array([[-1, 0, 0], [-1, 0, -1]]),
        counts=Named({"A": np.array([[10, 9, 8], [10, 9, 9]])}),
        length=np.array([3, 2]),
        jumps=np.array([2, 1]),
        status=np.zeros(2, np.int8),
    )


def stationary(params=None):
    fields = start(params)
    return sl.Stationary(
        **fields,
        given="A > 0",
        burn_in=2.0,
        mean=Named.from_columns("AB", ramp(*fields["shape"], 2)),
        extinction_rate=ramp(*fields["shape"])[()],
        status=np.zeros(fields["shape"], np.int8)[()],
    )


def first_passage():
    return sl.FirstPassage(
        **start(),
        until=(("A", "A == 0"), ("time", "B == 0")),
        t_max=5.0,
        probability=Named({"A": np.float64(0.5), "time": np.float64(0.25)}),
        censored=np.float64(0.25),
        mean_time=np.float64(2.0),
        mean_time_to=Named({"A": np.float64(1.5), "time": np.float64(3.0)}),
        time=np.array([2.0, np.nan, 1.0, 3.0]),
        outcome=np.array([0, -1, 0, 1]),
        status=np.zeros(4, np.int8),
    )


def theory_first_passage():
    return dataclasses.replace(
        first_passage(),
        **dict.fromkeys(["n", "seed", "time", "outcome"]),
        times=TIMES,
        survival=np.array([1.0, 0.75, 0.5]),
        status=np.int8(0),
    )


def sensitivity():
    return sl.Sensitivity(
        **start(),
        times=TIMES,
        mean=Named.from_columns("AB", ramp(3, 2)),
        gradient=Pairs("AB", ["q", "k"], ramp(3, 2, 2)),
        stderr=Pairs("AB", ["q", "k"], np.ones((3, 2, 2))),
        status=np.int8(0),
        failures=np.int64(0),
    )


def modes():
    return Modes(
        **start({"k": [1.0, 2.0]}),
        nested=(("a", (1, 2.5, None)), (), float("inf")),
        inner=ByHand(0.5, (("A", (0, 3)),)),
        frequencies=np.array([1.0, 2.0, 3.0]),
        power=Named({"B": ramp(2, 3)}),
        eigenvalues=np.array([[-1 + 2j, -1 - 2j], [1, complex(0, np.inf)]]),
        stable=np.array([True, False]),
        jacobian=Pairs("AB", "AB", ramp(2, 2, 2) * 1j),
    )


def assert_same(a, b):
    """The same type, settings and names, and arrays of the same shape, dtype and contents."""
    (left, left_tree), (right, right_tree) = jax.tree.flatten(a), jax.tree.flatten(b)
    assert left_tree == right_tree
    for x, y in zip(left, right, strict=True):
        np.testing.assert_array_equal(np.asarray(x), np.asarray(y), strict=True)
