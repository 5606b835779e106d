"""The name under which earlier pickles look for `Path`."""

from saltus.sampling.sample_path import Path

__all__ = ["Path"]
