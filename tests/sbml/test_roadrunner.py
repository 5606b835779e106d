"""libRoadRunner as an independent reading of the same files."""

import numpy as np
import pytest
from sbml_text import compartment, document, event, initially, parameter, reaction, rule, species

import saltus as sl

roadrunner = pytest.importorskip("roadrunner")

TIMES = np.linspace(0, 4, 9)


def assert_same_mean_field(text, network, columns):
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = 1e-10
    theirs = runner.simulate(0, TIMES[-1], len(TIMES), list(columns.values()))
    ours = sl.statistics(network, TIMES, method=sl.MeanField()).mean
    ours = np.stack([ours[name] for name in columns], axis=-1)
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_a_written_network_has_the_same_mean_field():
    network = sl.Network(
        """
        2 A <-> B  @ (λ * 2) * 0.01, 0.3
        3 A -> Ω   @ 1e-3 * (1 + sin(t)) + 1e-4 * (t > 1)
        B -> B + Ω @ propensity(where(t < 2.2, max(1, sqrt(B)), log(2 + Ω)) / (1 + A^1.5))
        """,
        {"λ": 2.0, "N": 21},
        {"A": "floor(N / 2)"},
        [
            sl.Event("t >= 1.2", {"A": "A + 5", "λ": 1}),
            sl.Event("t >= 1.2", {"B": "A"}),
            sl.Event("t >= 1.2", {"Ω": "A"}, values_at_trigger=True),
            sl.Event("t >= 0", {"B": 4}),
            sl.Event("t >= 0", {"B": 99}, at_start=False),
        ],
        {"total": "A + 2 * B"},
    )
    columns = {"A": "A", "B": "B", "Ω": "Omega", "total": "total"}
    assert_same_mean_field(network.to_sbml(), network, columns)


def test_a_foreign_model_has_the_same_mean_field():
    text = document(
        compartment(2, dimensions=0),
        compartment(None, "bud", constant=False),
        species("A", concentration=10),
        species("B", 6, hasOnlySubstanceUnits=False, compartment="bud", conversionFactor="two"),
        species("S", concentration=4, boundaryCondition=True),
        species("R", concentration=0),
        parameter("two", 2),
        parameter("k"),
        initially("k", "A / 20"),
        rule("bud", "1 + time / 4"),
        rule("R", "A + B"),
        reaction("S + A -> B", "cell * (k * S * A - two * B)", "split", reversible=True),
        reaction("A -> B", "k * ln(A / B)", "net", reversible=True, local={"k": 0.1}),
        reaction("B ->", "bud * B * R / 30", "loss"),
        event("time >= 1.3", A="A + B", B=3),
    )
    network = sl.Network.from_sbml(text)
    assert [r.net_rate for r in network.reactions] == [False, False, True, False]
    assert_same_mean_field(text, network, {name: name for name in ("A", "B", "S", "R", "bud")})
