"""How much the rate equations lose by leaving out the fluctuations that the data shows.

Means alone can be matched very closely with rates that are far from the truth, so the residuals
are a weak sign that a system is too small for its mean field.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from saltus.fitting.observations import Observations
from saltus.network.kinetics import Form, propensities
from saltus.theory.moments.method import MeanField

_TOLERATED_IN_RATES = 0.02
_TOLERATED_IN_ESTIMATES = 0.1
_PROBE = 0.01
"""The step, in standard deviations, by which a propensity's curvature is measured."""


def neglected(one: Observations, estimates: Mapping[str, float]) -> str | None:
    """A doubt, if the fluctuations that the method leaves out are too large to ignore."""
    if one.fluctuations is None:
        return None
    (mean, covariance), question = one.fluctuations, one.question
    network = question.network

    def rates(values: Mapping[str, float], shift: Any = 0, form: Form = "mean_field") -> Any:
        params = {
            k: np.reshape(v, (-1, 1, 1)) for k, v in question.overrides(values)["params"].items()
        }
        t = 0.0 if question.times is None else question.times[:, None]
        return propensities(network, mean[:, :, None] + shift, params, t, form, np)

    spreads, axes = np.linalg.eigh(covariance)
    steps = _PROBE * np.sqrt(np.maximum(spreads, 0))[..., None] * axes.mT
    middle, above, below = (rates(estimates, step, "smooth") for step in (0, steps, -steps))
    plain = rates(estimates)
    gap = (
        middle - plain + np.sum(above + below - 2 * middle, axis=2, keepdims=True) / (2 * _PROBE**2)
    )
    total, size = (np.nansum(np.abs(part), axis=(0, 1, 2)) for part in (gap, plain))
    shares = total / np.where(size > 0, size, np.inf)
    if shares.max() > _TOLERATED_IN_RATES:
        reaction = network.reactions[int(shares.argmax())]
        return _doubt(f"the mean rate of '{reaction}'", shares.max(), question.method)

    # Near a fixed point the drift is a small difference of large rates, and a slight shift in
    # one of them can be all of it. Ask how far the estimates must move to make that up.
    names = [name for name in estimates if name in network.params]
    if not (names and isinstance(question.method, MeanField) and question.kind == "statistics"):
        return None
    nudged = [rates({**estimates, name: estimates[name] * (1 + _PROBE)}) - plain for name in names]
    *slopes, missing = (np.nan_to_num(r @ network.stoichiometry.T).ravel() for r in (*nudged, gap))
    moves = np.abs(np.linalg.lstsq(np.transpose(slopes) / _PROBE, missing, rcond=1e-6)[0])
    if moves.max() > _TOLERATED_IN_ESTIMATES:
        return _doubt(f"the best value of {names[moves.argmax()]}", moves.max(), question.method)
    return None


def _doubt(what: str, share: float, method: Any) -> str:
    return (
        f"The fit is poor in its method: the fluctuations in the data change {what} by "
        f"{100 * share:.1f}%, which {type(method).__name__} leaves out. The estimates may be "
        "biased by far more. Use sl.MasterEquation() or sl.GaussianClosure()."
    )
