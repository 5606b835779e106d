import pickle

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


RING = sl.Network("; ".join(f"X{i} -> X{(i + 1) % 66} @ k" for i in range(66)), {"k": 1}, {"X0": 9})
DOSED = sl.Network(
    "0 -> X @ k * (1 + sin(t)); X -> 0 @ 1",
    {"k": 40},
    {"X": "2 * k"},
    [sl.Event("t >= 0.5", {"X": "X + 9"})],
    {"twice": "2 * X"},
)
CASES = [
    pytest.param(RING, sl.Direct(), id="tables"),
    *(
        pytest.param(network, method, marks=pytest.mark.slow, id=f"{name}-{type(method).__name__}")
        for name, network, method in [
            ("tables", RING, sl.FirstReaction()),
            ("dosed", DOSED, sl.Direct()),
            ("dosed", DOSED, sl.TauLeap()),
            ("dosed", DOSED, sl.Langevin(step=0.01)),
        ]
    ),
]


@pytest.mark.parametrize(("network", "method"), CASES)
def test_a_path_is_the_same_under_any_transformation_and_strict_settings(network, method):
    def jumps(key, k):
        return sl.sample_path(network, [1.0], key, params={"k": k}, method=method).jumps

    keys, rates = jax.random.split(jax.random.key(4), 4), jnp.arange(30, 34)
    mesh, split = jax.make_mesh((1,), ("device",)), jax.P("device")
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        plain = [jumps(key, k) for key, k in zip(keys, rates, strict=True)]
        batched = jax.vmap(jax.jit(jumps))
        np.testing.assert_array_equal(batched(keys, rates), plain)
        with jax.set_mesh(mesh):
            sharded = jax.shard_map(batched, in_specs=split, out_specs=split)
            np.testing.assert_array_equal(sharded(*jax.device_put((keys, rates), split)), plain)


def test_strict_settings_for_the_whole_process_reach_no_thread():
    network = sl.Network("0 <-> X @ a, 1; X -> 2 X @ 0.1", {"a": 4})
    strict = {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise"}
    before = {name: getattr(jax.config, name) for name in strict}
    try:
        for name, value in strict.items():
            jax.config.update(name, value)
        counts = sl.simulate(network, [1], n=9, seed=1, threads=2).counts["X"]
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    np.testing.assert_array_equal(counts, sl.simulate(network, [1], n=9, seed=1).counts["X"])


def test_the_names_that_released_programs_and_pickles_use():
    from saltus.sampling.bits import uniform
    from saltus.sampling.lane import NOTHING, REACTION_STREAMS, Step
    from saltus.sampling.methods import Sampler

    with jax.enable_x64(True):
        assert uniform((jnp.uint32(2**31), jnp.uint32(0))) == 0.5 + 2.0**-53
    assert (NOTHING, REACTION_STREAMS) == (-3, 8) and callable(Step.propose)
    assert issubclass(sl.Direct, Sampler)
    path = pickle.loads(b"csaltus.sampling.pure\nPath\n(NI7\nI0\ntR.")
    assert type(path) is type(sl.sample_path(SIS, [0, 1], jax.random.key(0))) and path.jumps == 7
