"""Fixtures for tests that spend nearly all their time compiling."""

import jax
import pytest

FLAG = "jax_disable_most_optimizations"


@pytest.fixture(autouse=True)
def quick_compiles(request):
    before = jax.config.read(FLAG)
    jax.config.update(FLAG, "optimised" not in request.fixturenames)
    yield
    jax.config.update(FLAG, before)


@pytest.fixture
def optimised():
    """Compile as users do: for a test that runs long, or that depends on how NaNs are handled."""
