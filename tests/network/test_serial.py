import numpy as np
import pytest

import saltus as sl
from saltus.network.serial import fingerprint, from_json, to_json

RICH = sl.Network(
    "go: 2 time + λ <-> 0 @ k * sin(t)^2, propensity(where(λ > 1 and not time < 2, -k, 1e999))",
    {"k": 0.1, "N": 5},
    {"λ": "floor(N / 2)"},
    [
        sl.Event("t >= 2", {"k": "2 * k", "λ": 3}, at_start=False, values_at_trigger=True),
        sl.Event("λ > 2", {"k": 1}, persistent=False),
    ],
    {"total": "time + λ"},
)


def ring(size):
    return sl.Network.from_rate_matrix(np.roll(np.eye(size), 1, axis=1) / 3, start=1)


@pytest.mark.parametrize("network", [RICH, sl.models.vilar(), sl.models.chain(M=9), ring(9)])
def test_a_network_comes_back(network):
    copy = from_json(to_json(network))
    assert copy == network and repr(copy) == repr(network)


def test_rate_matrices_are_compact():
    assert len(to_json(ring(1000))) < 30 * 1000
    assert len(to_json(sl.models.chain(M=100))) < 12 * 100**2


def test_the_fingerprint_follows_equality():
    def decay(text="X -> 0 @ k", **params):
        return fingerprint(sl.Network(text, params))

    assert decay(k=1, q=2) == decay("X->0 @ k  # the same", q=2.0, k=1.0)
    assert decay(k=1) != decay(k=np.nextafter(1, 2))
    assert decay(k=1) != decay("X -> 0 @ propensity(k)", k=1)


def test_the_form_does_not_change():
    assert to_json(sl.models.decay()) == (
        '{"species":["X"],"reactions":[{"reactants":[["X",1]],"products":[],"rate":"k",'
        '"mass_action":true,"label":"decay","net_rate":false}],"params":{"k":1.0,"N":100.0},'
        '"init":{"X":"N"},"events":[],"observables":{},"source":"decay: X -> 0 @ k"}'
    )
