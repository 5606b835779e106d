import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import saltus as sl
from saltus.network.evaluate import evaluate
from saltus.network.expression import COMPARISONS, Call, Name, Number, Time, to_text
from saltus.network.intervals import bounds
from saltus.network.kinetics import propensities
from saltus.network.parser import parse_expression


def rates(text, counts, form="exact", **params):
    network = sl.Network(text, params)
    return propensities(network, np.array(counts, float), network.params, form=form, xp=np).tolist()


def test_mass_action_has_no_factor_of_a_half():
    for text in ("2 A -> B @ 3", "2A -> B @ 3", "A + A -> B @ 3"):
        assert rates(text, [5, 0]) == [60]
        assert rates(text, [5, 0], "mean_field") == [75]


def test_every_form_of_reaction():
    network = sl.Network("∅ -> X @ 1; -> X @ 2; X -> @ 3\nbind: X + Y <-> 2E1 @ 4, 5 # note")
    assert network.species == ("X", "Y", "E1")
    assert network.stoichiometry.tolist() == [[1, 1, -1, -1, 1], [0, 0, 0, -1, 1], [0, 0, 0, 2, -2]]


def test_a_reaction_cannot_take_a_count_below_zero():
    assert rates("2 X -> Y @ propensity(X^2)", [1, 0]) == [0]
    assert rates("A + B -> C @ 1 / (A + B)", [0, 0, 0]) == [0]


@pytest.mark.parametrize(
    "name",
    ["lambda", "S", "I", "E", "N", "gamma", "λ", "pi", "exp", "and", "not", "e", "propensity"],
)
def test_any_identifier_is_a_name(name):
    assert rates(f"X -> 0 @ 2 * {name}", [3], **{name: 5}) == [30]
    assert rates(f"{name} -> 0 @ propensity({name} + 1)", [3]) == [4]


def test_a_pasted_model_reads_the_same():
    clean = sl.Network("a: S + I -> 2 I @ k * 2\nI <-> S @ 1e-3, k", {"k": 1})
    pasted = "\ufeffa:\tS\u00a0+ I → 2\u202fI @ k × 2\r\n\r\n  I ⇌ S @ 1e−3, k\u200b\r"
    assert sl.Network(pasted, {"k": 1}) == clean


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8 / 4 / 2 * 3", 3),
        ("1 - 2 - 3", -4),
        ("1 < 2 < 2", 0),
        ("not 1 > 2 and 0 or 3 == 3", 1),
        ("where(1 != 1, 5, min(3, 2, 4)) + max(abs(-1), floor(2.5), ceil(0.1))", 4),
        ("exp(log(2)) * sqrt(4) + sin(pi / 2) + cos(0) + tanh(0)", 6),
        (" + ".join(["1"] * 2000), 2000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_expressions(text, value):
    assert evaluate(parse_expression(text, [], "test"), {}, xp=np) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> B @ 1\nA => B @ 1", "line 2, column 3"),
        ("A -> B", "line 1, column 7: expected '@'"),
        ("A <-> B @ 1", "second rate"),
        ("A -> B @ 1, 2", "need <->"),
        ("1.5 A -> B @ 1", "whole number"),
        ("A -> B @ lamb", "Did you mean 'lam'"),
        ("A -> B @ __import__(1)", "unknown function"),
        ("A -> B @ min(1)", "two or more"),
        ("A -> B @ propensity(A) * 2", "whole rate"),
        ("t -> B @ 1", "t is the time"),
        ("lam -> B @ 1", "more than one"),
        ("", "no reaction"),
        ("A -> B @ " + "(" * 5000 + "1" + ")" * 5000, "100 levels"),
        ("A -> B @ " + "-" * 5000 + "lam", "100 levels"),
        ("A -> B @ 1" + "/2" * 5000, "100 levels"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused_with_its_cause(text, message):
    with pytest.raises(sl.ModelError, match=message):
        sl.Network(text, {"lam": 1})


def test_initial_counts():
    assert sl.Network("X -> 0 @ 1", init={"X": 24.999999999999996}).init["X"] == 25
    for bad in (-1, 2.5, math.nan, "1 / 2", 2.0**60):
        with pytest.raises(sl.ModelError, match="whole number"):
            sl.Network("X -> 0 @ 1", init={"X": bad})
    with pytest.raises(sl.ModelError, match="Did you mean 'X'"):
        sl.Network("X -> 0 @ 1", init={"x": 1})


@pytest.mark.parametrize("name", sl.models.__all__)
def test_models_are_immutable_picklable_and_print_as_source(name):
    network = getattr(sl.models, name)()
    assert pickle.loads(pickle.dumps(network)) == network
    again = sl.Network(str(network), network.params, network.init)
    assert list(again.reactions) == list(network.reactions)
    with pytest.raises(AttributeError):
        network.species = ()
    with pytest.raises(TypeError):
        network.params["k"] = 1


def test_rate_matrices():
    chain = sl.Network.from_rate_matrix([[-2, 2], [3, -3]], start=1)
    assert (str(chain), dict(chain.init)) == ("S0 -> S1 @ 2\nS1 -> S0 @ 3", {"S0": 0, "S1": 1})
    for bad, message in [([[-2, 3], [2, -3]], "transpose"), ([[0, -1], [1, 0]], "negative")]:
        with pytest.raises(sl.ModelError, match=message):
            sl.Network.from_rate_matrix(bad)
    with pytest.raises(sl.ModelError, match="strings"):
        sl.Network.from_rate_matrix([[0, 1], [1, 0]], names=[0, 1])


def branches(children):
    unary = st.sampled_from(["neg", "not", "abs", "exp", "sin", "cos", "tanh", "floor", "sqrt"])
    binary = st.sampled_from(["+", "*", "/", "^", "and", "or", "min", "max", *COMPARISONS])
    return st.one_of(
        st.builds(Call, unary, st.tuples(children)),
        st.builds(Call, binary, st.tuples(children, children)),
        st.builds(Call, st.just("where"), st.tuples(children, children, children)),
    )


LEAVES = st.sampled_from(
    [Time(), Time(), Name("t"), Name("a"), Number(2.0), Number(-0.5), Number(3.0)]
)
TREES = st.recursive(LEAVES, branches, max_leaves=8)
VALUES = {"t": np.float64(1.5), "a": np.float64(-2)}


@given(TREES)
def test_printed_expressions_parse_back_to_the_same_value(tree):
    again = parse_expression(to_text(tree), VALUES, "test")
    np.testing.assert_allclose(evaluate(again, VALUES, 0.7, np), evaluate(tree, VALUES, 0.7, np))


@given(TREES, st.floats(0, 10), st.floats(0, 10))
def test_bounds_enclose_every_value(tree, start, width):
    times = np.linspace(start, start + width, 50)
    values = evaluate(tree, VALUES, times, np) + 0 * times
    low, high = bounds(tree, VALUES, times[0], times[-1], np)
    values = values[np.isfinite(values)]
    slack = 1e-12 * np.abs(values)
    assert np.all((low <= values + slack) & (values - slack <= high))


@given(st.text("AB2 +-<>@k(),;:\n.e^`0∅", max_size=25))
def test_any_text_gives_a_network_or_a_model_error(text):
    try:
        network = sl.Network(text, {"k": 1})
    except sl.ModelError as error:
        assert str(error)
    else:
        assert network.stoichiometry.shape == (len(network.species), len(network.reactions))
