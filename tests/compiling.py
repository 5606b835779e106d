"""Assertions on whether JAX compiles, in any thread."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import jax


@contextlib.contextmanager
def _compilations():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("/backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def compiles():
    """The control for `compiles_nothing`: a first call, on a shape that no other test uses."""
    with _compilations() as seen:
        yield
    assert seen, "nothing was compiled"


@contextlib.contextmanager
def compiles_nothing():
    with _compilations() as seen:
        yield
        assert not seen, f"compiled {seen}"
        with ThreadPoolExecutor(1) as thread:
            thread.submit(jax.jit(lambda x: x + 1), 0).result()
        assert seen, "a compilation would have gone unseen"
