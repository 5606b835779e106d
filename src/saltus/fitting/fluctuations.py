"""How much the rate equations lose by leaving out the fluctuations that the data shows.

Means alone can be matched very closely with rates that are far from the truth, so the residuals
are a weak sign that a system is too small for its mean field.
"""

from collections.abc import Mapping

import numpy as np

from saltus.fitting.observations import Observations
from saltus.network.kinetics import propensities

TOLERATED = 0.02
_PROBE = 0.01
"""The step, in standard deviations, by which a propensity's curvature is measured."""


def neglected(one: Observations, estimates: Mapping[str, float]) -> tuple[float, str]:
    """The largest share by which a mean propensity differs from the propensity at the mean."""
    if one.fluctuations is None:
        return 0.0, ""
    (mean, covariance), question = one.fluctuations, one.question
    network, params = question.network, question.overrides(estimates)["params"]
    params = {name: np.reshape(value, (-1, 1, 1)) for name, value in params.items()}
    t = 0.0 if question.times is None else question.times[:, None]
    spreads, axes = np.linalg.eigh(covariance)
    steps = _PROBE * np.sqrt(np.maximum(spreads, 0))[..., None] * axes.mT
    centre = mean[:, :, None]
    plain = propensities(network, centre, params, t, "mean_field", np)[:, :, 0]
    middle, above, below = (
        propensities(network, centre + step, params, t, "smooth", np) for step in (0, steps, -steps)
    )
    averaged = middle[:, :, 0] + np.sum(above + below - 2 * middle, axis=2) / (2 * _PROBE**2)
    gap, size = (np.nansum(np.abs(rates), axis=(0, 1)) for rates in (averaged - plain, plain))
    shares = gap / np.where(size > 0, size, np.inf)
    return float(shares.max()), str(network.reactions[int(shares.argmax())])
