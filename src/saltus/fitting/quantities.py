"""What is observed: as outputs of the model, and as sums of the outputs that a result holds."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.observations import MOMENTS
from saltus.network.evaluate import evaluate
from saltus.network.expression import Call, Expr, Name, names_in, uses_time
from saltus.network.kinetics import propensity_expression
from saltus.network.network import Network
from saltus.network.rate_matrix import Transitions
from saltus.results.base import Result

_MOST_FOR_COVARIANCES = 6


def rebuilt(network: Network, **changes: Any) -> Network:
    return Network.from_parts(**network.parts() | changes)


def with_outputs(network: Network, texts: Iterable[str]) -> tuple[Network, list[str]]:
    """`network` with an observable for each expression, and the output that each one is."""
    observables, names = dict(network.observable_expressions), []
    for text in texts:
        expr = network.parse(text, "observe")
        if isinstance(expr, Name) and expr.name in network.species_index:
            names.append(expr.name)
            continue
        known = (name for name, other in observables.items() if other == expr)
        names.append(next(known, f"({text.strip()})" if isinstance(expr, Name) else text.strip()))
        observables[names[-1]] = expr
    if len(observables) == len(network.observable_expressions):
        return network, names
    return rebuilt(network, observables=observables), names


def statistics_to_match(
    count: int, histograms: Collection[int], possible: Collection[str], chosen: Any
) -> list[tuple[str, tuple[int, ...]]]:
    """(statistic, the quantities that it is of). Unless chosen, a histogram replaces moments."""
    wanted = possible if chosen is None else chosen
    binned = list(histograms) if "distribution" in wanted else []
    rest = [i for i in range(count) if chosen is not None or i not in binned]
    plan: list[tuple[str, tuple[int, ...]]] = [("distribution", (i,)) for i in binned]
    plan += [(moment, (i,)) for moment in MOMENTS[:2] if moment in wanted for i in rest]
    if "covariance" in wanted and (chosen is not None or count <= _MOST_FOR_COVARIANCES):
        plan += [("covariance", (i, j)) for i in rest for j in rest if i < j]
    if not plan:
        raise ModelError(f"match: {chosen} needs at least two observed quantities, got {count}.")
    return plan


def lost_histogram(label: str, expression: str) -> str:
    return (
        f"Only the mean and variance of {label!r} are matched, and not its histogram, because "
        f"{expression!r} is not a single species. Observe a species, or pass "
        "match=['mean', 'variance'] to accept this."
    )


def moment_weight(variances: list[np.ndarray], covariance: Any, size: Any) -> np.ndarray:
    """One over the sampling variance of a mean (one variance given) or of a covariance (two).

    These are the formulas for Poisson-like counts. Weights that were estimated from the groups
    would be noisy, and the errors of the fit do not rest on the weights being right.
    """
    product = np.prod(np.maximum(variances, 0), axis=0)
    spread = product if len(variances) == 1 else product + covariance**2 + np.sqrt(product)
    # Where all agree, the error is what one more trajectory, off by one count, would make.
    return size / (spread + 1 / size)


class Sum(NamedTuple):
    """A linear expression of a result's outputs. Coefficients have the shape (points, 1)."""

    constant: Any
    terms: dict[str, Any]


def as_sum(data: Result, text: str) -> Sum:
    network = data.network
    expr = network.parse(text, "observe, in the network of the data")
    for name, other in network.observable_expressions.items():
        if other == expr:
            return Sum(0.0, {name: 1.0})
    if isinstance(expr, Name) and expr.name in network.species_index:
        return Sum(0.0, {expr.name: 1.0})
    species = [name for name in names_in(expr) if name in network.species_index]
    if degree(expr, network.species_index) != 1 or uses_time(expr):
        raise ModelError(
            f"observe: the statistics of {text!r} do not follow from those of the species, as it "
            "is not a weighted sum of them. Put it in observables= of the network that is "
            "simulated."
        )
    params = {k: np.broadcast_to(v, data.shape).reshape(-1, 1) for k, v in data.params.items()}

    def at(counts: Mapping[str, float]) -> Any:
        return evaluate(expr, params | dict.fromkeys(species, 0.0) | dict(counts), xp=np)

    return Sum(at({}), {name: at({name: 1.0}) - at({}) for name in species})


def is_linear(network: Network) -> bool:
    """Whether every propensity, event and observable is, so that the moments' equations close."""
    reactions = () if isinstance(network.reactions, Transitions) else network.reactions
    laws = [propensity_expression(reaction, network, "smooth") for reaction in reactions]
    return all(degree(e, network.species_index) < 2 for e in (*laws, *network.expressions()))


def degree(expr: Expr, species: Collection[str]) -> int:
    """As a polynomial in the species; 2 stands for anything that is not linear."""
    if not isinstance(expr, Call):
        return int(isinstance(expr, Name) and expr.name in species)
    degrees = [degree(arg, species) for arg in expr.args]
    if expr.op in ("+", "neg") or (expr.op == "/" and not degrees[1]):
        return max(degrees)
    return min(2, sum(degrees) if expr.op == "*" else 2 * max(degrees))
