"""What every result has: where it came from, and the ways to show and keep it."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from saltus.method import Method
from saltus.network.network import Network
from saltus.network.sweep import Sweep, axis_names
from saltus.results.named import Named

R = TypeVar("R")

RECORDS: dict[str, type] = {}
"""Every result class by name, for reading files."""


def array(*dims: str, default: Any = dataclasses.MISSING) -> Any:
    """A field that holds an array, or a `Named` or `Pairs` of them, with these axes.

    "*" stands for the axes of the sweep, and "{}" in an axis for the name in a `Named`.
    """
    return dataclasses.field(default=default, metadata={"dims": dims})


def setting(default: Any = dataclasses.MISSING) -> Any:
    """A field that holds something hashable, and is not traced by JAX."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(array, setting))
def record(cls: type[R]) -> type[R]:
    """Make `cls` an immutable record that JAX transformations can return."""
    cls = dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
    RECORDS[cls.__name__] = cls
    return jax.tree_util.register_dataclass(cls)


@record
class Result:
    network: Network = setting()
    method: Method = setting()
    shape: tuple[int, ...] = setting()
    """The shape of the sweep."""
    params: Named
    """Every parameter, as given; each broadcasts to `shape`."""
    init: Named
    """The initial counts that the call overrode, as given."""
    seed: int | None = setting(None)
    n: int | None = setting(None)
    """Trajectories per sweep point."""
    varied_init: tuple[tuple[str, str], ...] = setting(())
    """(species, description) for initial counts that differed by trajectory."""

    def __post_init__(self) -> None:
        for leaf in jax.tree.leaves([getattr(self, f.name) for f in dataclasses.fields(self)]):
            if isinstance(leaf, np.ndarray):
                leaf.flags.writeable = False

    @property
    def axes(self) -> tuple[str, ...]:
        """The name of each axis of the sweep."""
        return axis_names({**self.params, **self.init}, self.shape)


def origin(sweep: Sweep, method: Method) -> dict[str, Any]:
    """The fields of `Result` that every method fills in the same way."""
    return {
        "network": sweep.network,
        "method": method,
        "shape": sweep.shape,
        "params": Named({name: value[()] for name, value in sweep.params.items()}),
        "init": Named({name: value[()] for name, value in sweep.init.items()}),
    }
