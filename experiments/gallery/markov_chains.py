"""Two-state and M-state chains: two exact samplers, relaxation, and detailed balance."""

import numpy as np
from scipy.stats import binom
from sheet import BLUE, COLOURS, DOTS, LIMIT, RED, THEORY, Sheet, finish, key, main

import saltus as sl

N, M = 100, 5
TWO_STATE, CHAIN = sl.models.two_state(w12=0.5, w21=1, N=N), sl.models.chain(M=M, start=1)
SAMPLERS = {
    "direct": (sl.Direct(), DOTS | {"color": BLUE, "fillstyle": "none", "markersize": 6}),
    "first reaction": (sl.FirstReaction(), DOTS | {"color": RED, "marker": "x"}),
}


def two_states(sheet, law, relaxation, n):
    times, counts = np.linspace(0.25, 3, 12), np.arange(N + 1)
    in_a = 2 / 3 + np.exp(-1.5 * times) / 3
    for seed, (name, (method, style)) in enumerate(SAMPLERS.items()):
        stats = sl.statistics(
            TWO_STATE, times, n=n, seed=seed, method=method, distribution={"A": N}
        )
        law.plot(counts, stats.distribution["A"][-1], **style, label=name)
        relaxation.plot(times, stats.mean["A"] / N - 2 / 3, **style, label=name)
        sheet.compare_mean(f"Mean of A, {name}", {"t": times}, stats, "A", {"exact": N * in_a})
    law.plot(counts, binom.pmf(counts, N, in_a[-1]), **THEORY, label="binomial")
    finish(law, f"A ⇌ B, N = {N}, t = 3", "count A", "probability", xlim=(50, 92), ylim=(0, 0.1))
    [rate] = sl.generator(TWO_STATE).relaxation_rates(1)
    relaxation.plot(times, np.exp(-rate * times) / 3, **THEORY, label=f"eigenvalue −{rate:.3g}")
    finish(relaxation, "A ⇌ B: relaxation", "time", "⟨A⟩ / N − 2/3", yscale="log")


def many_states(sheet, occupation, relaxation, n):
    times, fine = np.linspace(0.04, 0.6, 15), np.linspace(0, 0.6, 61)
    exact = sl.statistics(CHAIN, fine, method=sl.MasterEquation())
    sampled = sl.statistics(CHAIN, times, n=n, seed=1)
    for state, colour in zip(CHAIN.species, COLOURS, strict=False):
        occupation.plot(fine, exact.mean[state], color=colour, label=state)
        occupation.plot(times, sampled.mean[state], color=colour, **DOTS)
    key(occupation, "master equation")
    finish(occupation, f"{M} states, rate |i − j|", "time", "probability")

    # The generator is symmetric, so the weight of each eigenvector decays on its own.
    generator = sl.generator(CHAIN)
    rates = generator.relaxation_rates(M - 1)
    modes = np.linalg.eigh(-generator.matrix.toarray()).eigenvectors[:, 1:]
    modes /= generator.initial @ modes
    law = np.transpose([sampled.mean[s] for s in CHAIN.species])
    weight = law @ modes
    stderr = np.sqrt((law @ modes**2 - weight**2) / n)
    for k, rate in enumerate(rates):
        clear = np.exp(-rate * times) > 5 * stderr[:, k]
        relaxation.errorbar(times[clear], weight[clear, k], stderr[clear, k], **DOTS, c=COLOURS[k])
        relaxation.plot(fine, np.exp(-rate * fine), c=COLOURS[k], label=f"eigenvalue −{rate:.3g}")
    title = f"{M} states: relaxation of each mode"
    finish(relaxation, title, "time", "weight of the eigenvector", "lower left", yscale="log")
    decay, error = -np.log(weight[2]) / times[2], stderr[2] / weight[2] / times[2]
    sheet.compare("Relaxation rate", {"mode": np.arange(1, M)}, decay, error, {"eigenvalue": rates})


def flows(sheet, ax, title, network, duration):
    """Count the jumps each way between every two states of one long path."""
    generator = sl.generator(network)
    path = sl.simulate(network, t_max=duration, seed=1)
    state = np.argmax([path.counts[s][0, : path.length[0]] for s in network.species], axis=0)
    flow = np.histogram2d(state[:-1], state[1:], np.arange(M + 1))[0] / duration
    i, j = np.triu_indices(M, 1)
    exact = generator.stationary()[:, None] * generator.matrix.toarray()
    ax.axline((0, 0), slope=1, **LIMIT, label="detailed balance")
    ax.plot(flow[i, j], flow[j, i], **DOTS, label="counted on one path")
    ax.plot(exact[i, j], exact[j, i], "s", color="black", mfc="none", ms=7, label="generator")
    finish(ax, title, "flow from i to j > i", "flow from j to i", xlim=(0, 1.3), ylim=(0, 1.3))
    # The Poisson error of the two counts is an upper bound, since jumps back undo jumps out.
    net, stderr = (flow - flow.T)[i, j], np.sqrt((flow + flow.T)[i, j] / duration)
    theory = {"generator": generator.currents().toarray()[i, j]}
    sheet.compare(f"{title}: net current", {"i": i, "j": j}, net, stderr, theory)
    print(f"  detailed balance: {generator.detailed_balance()}")


def run(n=100_000):
    sheet = Sheet(2, 3)
    a, b, c, d, e, f = sheet.axes
    two_states(sheet, a, b, n)
    many_states(sheet, d, e, 20 * n)
    rates, ring = np.abs(np.subtract.outer(range(M), range(M))), np.roll(np.eye(M), 1, axis=1)
    flows(sheet, c, "Reversible chain", CHAIN, n / 10)
    flows(sheet, f, "Driven round a ring", sl.Network.from_rate_matrix(rates + 2 * ring), n / 10)
    return sheet


if __name__ == "__main__":
    main(__doc__, markov_chains=run)
