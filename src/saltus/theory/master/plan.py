"""The choice between explicit and implicit time steps, by their estimated costs."""

import math

import numpy as np

from saltus.theory.master.case import Case
from saltus.theory.master.moves import move_rates, varies_smoothly
from saltus.theory.master.space import Graph

MAX_BAND = 3e8
"""Numbers that an elimination may hold."""
MAX_WORK = 2e11
"""States times steps that an explicit solve may take, which is of the order of ten minutes."""
CHEAP = 3e8
"""A cost below which the implicit solver is not worth compiling. The unit is about 1 ns."""


def fastest_jumps(case: Case, graph: Graph) -> float:
    """About how often the fastest state would jump during the whole time course."""
    if graph.rates is not None:
        return graph.rates.sum(axis=0).max() * case.horizon
    probes = 16 if case.network.events or case.network.time_dependent else 1
    fastest = []
    for t in (np.arange(probes) + 0.5) * case.horizon / probes:
        params = next(params for _, end, params in case.stretches if end >= min(t, case.horizon))
        rates, _ = move_rates(case.network, graph.counts, params, t, np)
        fastest.append(rates.sum(axis=0).max())
    return float(np.mean(fastest)) * case.horizon


def explicit_cost(case: Case, graph: Graph, jumps: float) -> float:
    product = 500 + graph.targets.size + 2 * len(graph.counts)
    return jumps * product * (15 if varies_smoothly(case.network) else 1)


def implicit_cost(case: Case, graph: Graph, jumps: float, block: int, outputs: int) -> float:
    states = len(graph.counts)
    if states * block > MAX_BAND:
        return math.inf
    elimination = states * (1000 + 40 * block + 0.2 * block**2)
    solve = states * (100 + block) + graph.targets.size * (block < states)
    # A law that travels needs a step for each few of its own widths.
    travel = 3 * math.sqrt(states / block)
    steps = outputs + travel + 2 * math.log2(2 + jumps) * len(case.stretches)
    step = 100 * elimination if varies_smoothly(case.network) else elimination + 20 * solve
    return CHEAP + steps * step
