import jax
import jax.numpy as jnp
import numpy as np
import pytest
from laws import assert_law, law_at, sis_generator

import saltus as sl

SIS = sl.models.sis(N=30)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.lowest
def test_paths_inside_jit_and_vmap_have_the_exact_law(x64):
    def path(key, lam):
        return sl.sample_path(SIS, [0, 1], key, params={"lam": lam})

    with jax.enable_x64(x64):
        keys = jax.random.split(jax.random.key(1), 20_000)
        paths = jax.jit(jax.vmap(path, (0, None)))(keys, 1.5)
        np.testing.assert_array_equal(path(keys[7], 1.5).counts["I"], paths.counts["I"][7])
    assert paths.counts["I"].dtype == (np.int64 if x64 else np.int32)
    assert not np.any(paths.status)
    assert_law(np.asarray(paths.counts["I"])[:, 1], law_at(sis_generator(30, 1.5), 15, 1))


def test_failures_are_returned():
    @jax.jit
    def path(nu, start, times):
        options = {"params": {"nu": nu}, "init": {"X": start}, "max_jumps": 1000}
        return sl.sample_path(sl.models.poisson(), times, jax.random.PRNGKey(2), **options)

    for nu, start, times, status in [
        (1e5, 0, [0, 1], sl.Status.MAX_JUMPS),
        (-1, 0, [0, 1], sl.Status.INVALID_PROPENSITY),
        (1, 0.5, [0, 1], sl.Status.INVALID_COUNT),
        (1, 0, [2, 1], sl.Status.INVALID_TIMES),
        (500, 2**31 - 128, [0, 1], sl.Status.OVERFLOW),
    ]:
        result = path(float(nu), float(start), jnp.array(times, float))
        assert (result.status, result.counts["X"][-1]) == (status, -1)


def test_forcing_and_events_inside_a_scan():
    network = sl.Network(
        "X -> 0 @ t", events=[sl.Event("t >= 1", {"X": "dose"})], params={"dose": 1}
    )

    def step(total, key):
        return total + sl.sample_path(network, [1], key, params={"dose": total}).counts["X"][
            0
        ], None

    assert jax.lax.scan(step, 1, jax.random.split(jax.random.key(3), 4))[0] == 16


def test_keys_of_four_words_differ_and_derivatives_are_refused():
    keys = [jax.random.key(seed, impl="rbg") for seed in range(5)]
    assert len({int(sl.sample_path(SIS, [0, 9], key).jumps) for key in keys}) > 1
    with pytest.raises(sl.ModelError, match="no derivative"):
        jax.grad(lambda lam: 1.0 * sl.sample_path(SIS, [1], keys[0], params={"lam": lam}).jumps)(
            1.0
        )
