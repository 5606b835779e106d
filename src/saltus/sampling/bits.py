"""The name under which earlier manuals had methods import their random numbers."""

from saltus.sampling.random_numbers import exponential, threefry, uniform

__all__ = ["exponential", "threefry", "uniform"]
