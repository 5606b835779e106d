"""The networks that are timed, in a form that each simulator can be built from.

Rates follow saltus and rebop: `2 A -> B @ k` has propensity k A (A - 1).
"""

from dataclasses import dataclass

import numpy as np

import saltus as sl


@dataclass(frozen=True)
class Workload:
    reactions: list  # (rate, reactants, products); a rate in text is the whole propensity
    init: dict
    t_end: float
    intervals: int
    n: int  # enough trajectories for saltus to take a few tenths of a second

    @property
    def times(self):
        return np.linspace(0, self.t_end, self.intervals + 1)

    def network(self):
        lines = [
            f"{' + '.join(left.split())} -> {' + '.join(right.split())} @ "
            + (f"propensity({rate})" if isinstance(rate, str) else repr(rate))
            for rate, left, right in self.reactions
        ]
        return sl.Network("\n".join(lines), init=self.init)


def _vilar():
    network, lines = sl.models.vilar(), []
    for reaction in network.reactions:
        left, right = (
            " ".join(s for s, _ in side) for side in (reaction.reactants, reaction.products)
        )
        lines.append((network.params[reaction.rate.name], left, right))
    return Workload(lines, dict(network.init), 20, 20, 4096)


STANDARD = {
    "sis": Workload([(0.002, "S I", "I I"), (1, "I", "S")], {"S": 500, "I": 500}, 20, 20, 8192),
    "sir": Workload(
        [(0.0002, "S I", "I I"), (1, "I", "R")], {"S": 9999, "I": 1, "R": 0}, 40, 40, 16384
    ),
    "dimers": Workload(
        [(25, "G", "G M"), (1000, "M", "M P"), (0.001, "P P", "D"), (0.1, "M", ""), (1, "P", "")],
        {"G": 1, "M": 0, "P": 0, "D": 0},
        1,
        10,
        8192,
    ),
    "vilar": _vilar(),
    "dense_grid": Workload([(3, "", "X"), (1, "X", "")], {"X": 0}, 20, 200, 65536),
}

NONLINEAR = {
    "toggle": Workload(
        [
            ("200 / (1 + (V / 40)^2.5)", "", "U"),
            ("200 / (1 + (U / 40)^2)", "", "V"),
            (1, "U", ""),
            (1, "V", ""),
        ],
        {"U": 60, "V": 60},
        20,
        20,
        4096,
    ),
    "schlogl": Workload(
        [(0.015, "X X", "X X X"), (1e-4 / 6, "X X X", "X X"), (200, "", "X"), (3.5, "X", "")],
        {"X": 250},
        4,
        20,
        4096,
    ),
}


def ring(size):
    """Molecules that hop one way round a ring of `size` species."""
    reactions = [(1.0, f"X{i}", f"X{(i + 1) % size}") for i in range(size)]
    return Workload(
        reactions, {f"X{i}": 10 for i in range(size)}, 500 / size, 10, max(102_400 // size, 256)
    )


def random_sparse(size):
    """Conversions and exchanges among size / 2 species, which keep the number of molecules."""
    rng, species = np.random.default_rng(size), size // 2
    reactions = [(rng.uniform(0.5, 2), f"X{i}", f"X{(i + 1) % species}") for i in range(species)]
    for _ in range(size - species):
        a, b, c, d = (f"X{i}" for i in rng.choice(species, 4, replace=False))
        reactions.append((rng.uniform(0.05, 0.2), f"{a} {b}", f"{c} {d}"))
    return Workload(
        reactions, {f"X{i}": 10 for i in range(species)}, 500 / size, 10, max(102_400 // size, 256)
    )


LARGE = {
    f"{make.__name__}_{size}": make(size)
    for make in (ring, random_sparse)
    for size in (50, 200, 1000)
}
ALL = STANDARD | NONLINEAR | LARGE
