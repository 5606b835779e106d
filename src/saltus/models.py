"""The classic models. Each function returns a `Network`, and takes its parameters by keyword."""

import numpy as np

from saltus.checks import whole_number
from saltus.network.network import Network

__all__ = [
    "autocatalysis",
    "binding",
    "birth_death",
    "chain",
    "decay",
    "gene_expression",
    "lotka_volterra",
    "michaelis_menten",
    "moran",
    "poisson",
    "sir",
    "sis",
    "two_state",
    "vilar",
]


def poisson(*, nu: float = 1.0) -> Network:
    """Arrivals at rate `nu`: X(t) is Poisson(nu t)."""
    return Network("arrival: 0 -> X @ nu", {"nu": nu})


def decay(*, k: float = 1.0, N: int = 100) -> Network:
    """`N` particles that each decay at rate `k`: X(t) is Binomial(N, exp(-k t))."""
    return Network("decay: X -> 0 @ k", {"k": k, "N": N}, {"X": "N"})


def two_state(*, w12: float = 0.5, w21: float = 1.0, N: int = 1000) -> Network:
    """`N` particles, all in A at first, that switch independently between A and B."""
    return Network("A <-> B @ w12, w21", {"w12": w12, "w21": w21, "N": N}, {"A": "N"})


def chain(*, M: int = 5, start: int = 0) -> Network:
    """A Markov chain on `M` states, with rate |i - j| from state i to state j."""
    states = np.arange(whole_number(M, "M", most=4096))
    return Network.from_rate_matrix(np.abs(states[:, None] - states), start)


def birth_death(*, ka: float = 1 / 60, k: float = 1 / 240, N: int = 0) -> Network:
    """Immigration and death from `N` individuals. The stationary law is Poisson(ka / k)."""
    return Network("birth: 0 -> X @ ka\ndeath: X -> 0 @ k", {"ka": ka, "k": k, "N": N}, {"X": "N"})


def gene_expression(
    *, kr: float = 2.0, kp: float = 5.0, gr: float = 1.0, gp: float = 0.2, eps: float = 0.0
) -> Network:
    """Messenger M and protein P, which represses transcription with strength `eps`."""
    return Network(
        """
        transcription:   0 -> M     @ kr * max(0, 1 - eps * P)
        translation:     M -> M + P @ kp
        messenger_decay: M -> 0     @ gr
        protein_decay:   P -> 0     @ gp
        """,
        {"kr": kr, "kp": kp, "gr": gr, "gp": gp, "eps": eps},
    )


def autocatalysis(*, k1: float = 1.0, k2: float = 1.0, V: float = 20.0) -> Network:
    """From one X. The stationary law is Poisson(k1 V / k2) without its zero."""
    return Network("X -> 2 X @ k1\n2 X -> X @ k2 / V", {"k1": k1, "k2": k2, "V": V}, {"X": 1})


def binding(
    *, k12: float = 0.5, w21: float = 1.0, N: int = 10_000, V: float | None = None
) -> Network:
    """`N` each of A and B that bind reversibly in a volume `V`, by default 2 N."""
    params = {"k12": k12, "w21": w21, "N": N, "V": 2 * N if V is None else V}
    return Network("A + B <-> AB @ k12 / V, w21", params, {"A": "N", "B": "N"})


def michaelis_menten(
    *, k1: float = 0.01, km1: float = 1.0, k2: float = 1.0, S0: int = 1000, E0: int = 10
) -> Network:
    """An enzyme E that turns substrate S into product P through a complex C."""
    return Network(
        "binding: S + E <-> C @ k1, km1\ncatalysis: C -> E + P @ k2",
        {"k1": k1, "km1": km1, "k2": k2, "S0": S0, "E0": E0},
        {"S": "S0", "E": "E0"},
    )


def lotka_volterra(
    *, w0: float = 0.5, k1: float = 1.0, w2: float = 0.5, kc: float = 0.0, V: float = 1000.0
) -> Network:
    """Prey X and predators Y in a habitat of size `V`; `kc` is competition among the prey."""
    return Network(
        """
        birth:       X -> 2 X     @ w0
        predation:   X + Y -> 2 Y @ k1 / V
        death:       Y -> 0       @ w2
        competition: 2 X -> X     @ kc / V
        """,
        {"w0": w0, "k1": k1, "w2": w2, "kc": kc, "V": V},
        {"X": "floor(V / 2)", "Y": "floor(V / 4)"},
    )


def sir(*, beta: float = 2.0, nu: float = 1.0, N: int = 1000, I0: int = 1) -> Network:
    """An epidemic with lasting immunity, from `I0` cases among `N` people."""
    return Network(
        "infection: S + I -> 2 I @ beta / N\nrecovery:  I -> R @ nu",
        {"beta": beta, "nu": nu, "N": N, "I0": I0},
        {"S": "N - I0", "I": "I0"},
    )


def sis(*, lam: float = 2.0, mu: float = 1.0, N: int = 1000) -> Network:
    """An epidemic without immunity, with half of `N` people infected at first."""
    return Network(
        "infection: S + I -> 2 I @ lam / N\nrecovery:  I -> S @ mu",
        {"lam": lam, "mu": mu, "N": N},
        {"S": "N - floor(N / 2)", "I": "floor(N / 2)"},
    )


def moran(*, N: int = 100, mu: float = 0.0) -> Network:
    """Neutral drift between alleles A and B, half of `N` each at first, with mutation `mu`."""
    return Network(
        """
        A + B -> 2 A @ 1 / (N * (N - 1))
        A + B -> 2 B @ 1 / (N * (N - 1))
        mutation: A <-> B @ mu / N, mu / N
        """,
        {"N": N, "mu": mu},
        {"A": "floor(N / 2)", "B": "N - floor(N / 2)"},
    )


def vilar(
    *,
    gamma_a: float = 1.0,
    gamma_r: float = 1.0,
    theta_a: float = 50.0,
    theta_r: float = 100.0,
    alpha_a: float = 50.0,
    alpha_r: float = 0.01,
    alpha_pa: float = 500.0,
    alpha_pr: float = 50.0,
    beta_a: float = 50.0,
    beta_r: float = 5.0,
    gamma_c: float = 2.0,
    delta_ma: float = 10.0,
    delta_mr: float = 0.5,
    delta_a: float = 1.0,
    delta_r: float = 0.2,
) -> Network:
    """The circadian oscillator of Vilar, Kueh, Barkai and Leibler (PNAS, 2002)."""
    params = dict(locals())
    return Network(
        """
        Da + A -> Dpa   @ gamma_a;  Dr + A -> Dpr   @ gamma_r
        Dpa -> Da + A   @ theta_a;  Dpr -> Dr + A   @ theta_r
        Da -> Da + Ma   @ alpha_a;  Dr -> Dr + Mr   @ alpha_r
        Dpa -> Dpa + Ma @ alpha_pa; Dpr -> Dpr + Mr @ alpha_pr
        Ma -> Ma + A    @ beta_a;   Mr -> Mr + R    @ beta_r
        A + R -> C      @ gamma_c;  C -> R          @ delta_a
        Ma -> 0         @ delta_ma; Mr -> 0         @ delta_mr
        A -> 0          @ delta_a;  R -> 0          @ delta_r
        """,
        params,
        {"Da": 1, "Dr": 1},
    )
