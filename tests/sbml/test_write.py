import libsbml
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import saltus as sl
from saltus.network.kinetics import propensities

AWKWARD = sl.Network(
    """
    λ: 2 A + `t` <-> `a b` @ λ * (1 + sin(t)) / 3, propensity(lambda * `a b`)
    λ: A -> 2 A @ (cell * λ) * where(A > 3 and not `t` == 1, 1e-300, network)
    0 -> `t`    @ propensity(max(0, A - 1, sqrt(`a b`)) + (A > 2))
    """,
    {"λ": 0.1 + 0.2, "lambda": 1 / 3, "cell": np.inf, "network": -2.5e22},
    {"A": "floor(10 * λ)", "a_b": 2**53 - 1},
    [
        sl.Event("t >= 2", {"λ": "2 * λ", "a_b": 3}),
        sl.Event("A > 5", {"A": "A - 1"}, at_start=False, values_at_trigger=True),
        sl.Event("A > 5", {"A": 0}, persistent=False),
    ],
    {"Σ": "A + `t`", "same": "A", "one": "1"},
)
MODELS = [getattr(sl.models, name)() for name in sl.models.__all__]


@pytest.mark.parametrize("network", [AWKWARD, *MODELS], ids=["awkward", *sl.models.__all__])
@pytest.mark.lowest
def test_a_written_file_is_valid_and_reads_back_equal(network, tmp_path):
    text = network.to_sbml(tmp_path / "model.xml")
    assert (tmp_path / "model.xml").read_bytes().decode() == text
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    assert sl.Network.from_sbml(tmp_path / "model.xml") == network


def combined(inner):
    operators = st.sampled_from(["+", "-", "*", "/", "^", "<", ">=", "==", "!=", "and", "or"])
    functions = st.sampled_from(["-", "exp", "log", "sqrt", "cos", "tanh", "abs", "ceil"])
    return st.one_of(
        st.builds("({} {} {})".format, inner, operators, inner),
        st.builds("({} {} {} {} {})".format, inner, operators, inner, operators, inner),
        st.builds("{}({})".format, functions, inner),
        st.builds("where({}, {}, min({}, 2))".format, inner, inner, inner),
    )


LEAVES = st.sampled_from(["A", "B", "k", "t", "1"]) | st.floats(-1e300, 1e300).map(repr)


@given(st.recursive(LEAVES, combined, max_leaves=8))
def test_any_rate_reads_back_equal(rate):
    text = f"2 A -> B @ {rate}; B -> 0 @ propensity({rate}); 0 -> A @ {rate}; B -> A @ {rate}"
    network = sl.Network(text, {"k": 1})
    assert sl.Network.from_sbml(network.to_sbml()) == network


def test_stochastic_laws_are_the_propensities():
    network = sl.Network("2 A -> B @ 3", init={"A": 5})
    copy = sl.Network.from_sbml(network.to_sbml(laws="stochastic"))
    assert propensities(copy, np.array([5.0, 0.0]), {}, form="mean_field", xp=np) == 3 * 5 * 4
    with pytest.raises(sl.ModelError, match="laws must be"):
        network.to_sbml(laws="exact")


def test_a_law_edited_elsewhere_wins_over_the_annotation():
    document = libsbml.readSBMLFromString(sl.Network("2 A -> B @ 3").to_sbml())
    law = document.getModel().getReaction(0).getKineticLaw()
    law.setMath(libsbml.parseL3Formula("7 * A / (1 + A)"))
    network = sl.Network.from_sbml(libsbml.writeSBMLToString(document))
    assert str(network) == "2 A -> B @ propensity(7 * A / (1 + A))"
