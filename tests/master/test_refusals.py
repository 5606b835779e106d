import dataclasses

import pytest

import saltus as sl

MASTER = sl.MasterEquation()
SIS = sl.models.sis(N=10)


def test_a_large_space_is_refused_with_its_size_and_the_alternatives():
    with pytest.raises(sl.ModelError, match=r"more than 1,000,000 states.*e\+1\d.*LinearNoise"):
        sl.statistics(sl.models.sir(N=10**6), [20], method=MASTER)


@pytest.mark.parametrize("rate", ["3.5 - X", "sqrt(3.5 - X)", "1 / abs(4 - X)"])
def test_an_invalid_propensity_on_a_reachable_state(rate):
    with pytest.raises(sl.SimulationError, match=r"'arrival: 0 -> X @ .* at X=4"):
        sl.statistics(sl.Network(f"arrival: 0 -> X @ {rate}"), [1], method=MASTER)


def test_a_rate_that_is_negative_only_out_of_reach_is_fine():
    assert sl.generator(sl.Network("0 -> X @ 3 - X"), method=capped(X=9)).matrix.shape == (4, 4)


def capped(**counts):
    return sl.MasterEquation(max_counts=counts)


def with_net_rate(network):
    reactions = [dataclasses.replace(r, net_rate=True) for r in network.reactions]
    return network.replaced(reactions=reactions)


FORCED = sl.Network("0 -> X @ 1 + sin(t)")
TRIGGERED = sl.Network("0 -> X @ 1", events=[sl.Event("X > 3", {"X": 0})])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sl.statistics(with_net_rate(SIS), [1], method=MASTER), "net rate"),
        (lambda: sl.statistics(TRIGGERED, [1], method=MASTER), "timed events"),
        (lambda: sl.stationary(FORCED, method=MASTER), "constant rates"),
        (lambda: sl.generator(FORCED), "constant rates"),
        (lambda: sl.first_passage(FORCED, "X > 3", method=MASTER), "needs t_max"),
        (lambda: sl.first_passage(SIS, "I + t > 9", method=MASTER), "depend on t"),
        (lambda: sl.statistics(SIS, [1], method=capped(i=3)), "Did you mean 'I'"),
        (lambda: sl.statistics(SIS, [1], method=capped(I=3)), "at least the initial count"),
        (lambda: sl.statistics(SIS, [1], method=sl.MasterEquation(typical={"la": 1})), "'lam'"),
        (lambda: sl.statistics(SIS, [1e15], method=sl.MasterEquation(stiff=False)), "stiff=True"),
        (lambda: sl.statistics(sl.models.chain(M=99), [1], init={"S1": 1}, method=MASTER), "one"),
        (lambda: sl.generator(SIS, params={"lam": [1, 2]}), "one plain number"),
        (lambda: sl.generator(SIS, method=sl.MeanField()), "method must be"),
        (lambda: sl.generating_function(SIS, 0.5, [1]), "map species"),
        (lambda: sl.MasterEquation(tolerance=0), "tolerance"),
        (lambda: sl.MasterEquation(max_counts=100), "max_counts"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sl.ModelError, match=message):
        call()
