"""What `fit` returns."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.fitting import plots, report
from saltus.fitting.objective import Objective
from saltus.fitting.observations import Question, Series, statistic_of
from saltus.fitting.profile import Profiler
from saltus.fitting.search import Found, Search
from saltus.fitting.uncertainty import Uncertainty
from saltus.results.base import Result, array, record, setting
from saltus.results.canvas import Canvas
from saltus.results.named import Named, Pairs
from saltus.results.summary import printable
from saltus.theory.contract import precision

LEVEL = 0.95
_loss = jax.jit(Objective.loss)


@dataclasses.dataclass(frozen=True)
class Workings:
    """What a fit needs in order to go on computing. A file does not hold it."""

    search: Search
    found: Found
    errors: Uncertainty
    temperature: float
    sources: Mapping[str, tuple[Question, Series]]


@record
class Profile(Result):
    """A profile likelihood, from `Fit.profile`."""

    name: str = setting()
    values: Any = array("value")
    deviance: Any = array("value")
    """Twice the rise in the loss when the other unknowns are fitted again."""
    threshold: Any = array()
    """The deviance at which the 95% interval ends."""
    interval: Any = array("end")
    """A bound where the data sets no limit; NaN where the model became unsolvable first."""

    def _summary(self) -> list[str]:
        return ["95% interval: {:.6g} to {:.6g}".format(*self.interval)]

    def _draw(self, canvas: Canvas) -> None:
        plots.draw_profile(self, canvas)


@record
class Fit(Result):
    """Estimates with their errors, from `fit`. `init` holds those that are initial counts."""

    params: Named = array(by="unknown", alias="estimate")
    """The estimate of everything in `guess`."""
    stderr: Named = array(by="unknown")
    """Infinite for what the data does not determine."""
    interval: Named = array("end", by="unknown")
    """(low, high) at 95%."""
    covariance: Pairs = array(by="unknown")
    correlation: Pairs = array(by="unknown")
    converged: bool = setting()
    identifiable: bool = setting()
    poor: bool = setting()
    """Whether the model differs from the data by more than the noise, or the method is unfit."""
    p_value: Any = array()
    """The chance of so large a difference if the model were right; NaN if it cannot be tested."""
    misfit: Any = array()
    """The largest root mean square error of any series, relative to that of its values."""
    warnings: tuple[str, ...] = setting()
    notes: tuple[str, ...] = setting()
    """What was assumed, or left out, in reading the data."""
    steps: int = setting()
    losses: Any = array("attempt")
    """The loss at which each start ended; NaN if the model could not be solved there."""
    observed: Named = array("{}_entry")
    """Each series of the data, under a name such as "mean of I"."""
    fitted: Named = array("{}_entry")
    places: Named = array("{}_entry", "place")
    """Each entry's time, bin, sweep point and swept value; NaN for what it does not have."""
    swept: tuple[tuple[str, str], ...] = setting()
    """(series, the name of its swept value)."""

    @property
    def times(self) -> np.ndarray:
        """The distinct times in the data."""
        times = np.concatenate([places[:, 0] for places in self.places.values()])
        return np.unique(times[~np.isnan(times)])

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """The estimates, their errors, the goodness of fit and any warnings, as text."""
        return printable(report.summary(self))

    def loss(self, values: Mapping[str, Any]) -> Any:
        """The negative log-likelihood, up to a constant, as a pure JAX function of the unknowns.

        Where the same trajectories are seen several times, it is scaled so that exp(-loss) has,
        on average over the unknowns, the width of their errors. It is NaN where the model cannot
        be solved.
        """
        workings = self._workings("loss")
        if not isinstance(values, Mapping) or set(values) != set(self.params):
            raise ModelError(
                f"loss takes a dict with a value for each of {list(self.params)}, got {values!r}."
            )
        with precision(values) as traced:
            floats = {name: jnp.asarray(value, float) for name, value in values.items()}
            loss = _loss(workings.found.objective, floats) / workings.temperature
            return loss if traced else np.asarray(loss)[()]

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one unknown, whose interval assumes no quadratic loss."""
        workings = self._workings("profile")
        if name not in self.params:
            raise ModelError(f"profile: {unknown_name(name, self.params, 'fitted name')}")
        index, errors = list(self.params).index(name), workings.errors
        if np.isnan(errors.stderr[index]):
            raise ModelError("profile needs to know the noise. Add data, or fit with sigma=.")
        known = np.isfinite(errors.stderr[index])
        reach = errors.reach(LEVEL)[index] if known else 1.96
        inflation = errors.inflation[index] if known else workings.temperature
        stderr = max(errors.stderr[index], 1e-9)
        with precision():
            profiler = Profiler(workings.search, workings.found, index, stderr, inflation, reach)
            places, deviance, ends = profiler.trace()
        unknowns = workings.search.objective.unknowns
        return Profile(
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(Result)},
            name=name,
            values=unknowns.values(places[:, None])[:, index],
            deviance=deviance,
            threshold=np.float64(reach**2),
            interval=unknowns.values(ends[:, None])[:, index],
        )

    def _workings(self, what: str) -> Workings:
        if "_kept" not in vars(self):
            raise ModelError(
                f"{what} needs the data and its model, which a saved fit does not hold. Call "
                "sl.fit again with guess=fit.params; from there it takes few steps."
            )
        return vars(self)["_kept"]

    def _draw(self, canvas: Canvas) -> None:
        workings: Any = vars(self).get("_kept")

        @functools.cache
        def fine(title: str) -> tuple[np.ndarray, np.ndarray]:
            question, series = workings.sources[title]
            times = np.linspace(0, question.times[-1], 201)
            answer = dataclasses.replace(question, times=times).ask(self.params)
            with precision():
                return times, np.asarray(statistic_of(answer, series.statistic, series.names))

        def curve(title: str, point: int) -> tuple[np.ndarray, np.ndarray] | None:
            if workings is None or workings.sources[title][0].kind != "statistics":
                return None
            times, table = fine(title)
            return times, table[point % len(table), :, 0]

        plots.draw_fit(self, canvas, curve)
