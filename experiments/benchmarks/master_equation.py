"""The master equation on 10^5 states, against SciPy's expm_multiply, and its memory.

SciPy is handed the finished sparse matrix. saltus's time includes finding the states and the rates.
"""

import time

import jax
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import saltus as sl

jax.config.update("jax_enable_x64", True)

CASES = {
    "SIS, N = 10^5 (one dimension)": (sl.models.sis(N=100_000), "I", "lam", 0.03),
    "SIR, N = 446 (two dimensions)": (sl.models.sir(N=446, I0=5), "I", "beta", 5.0),
}


def timed(function, repeats=2):
    """(result, seconds for the first call, the least seconds for a later one)."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], min(seconds[1:])


def mean_of(network, species, parameter, t, method):
    def mean(value):
        return sl.statistics(network, [t], params={parameter: value}, method=method).mean[species][
            0
        ]

    return mean


def compare(title, network, species, parameter, t):
    chain = sl.generator(network)
    matrix = sparse.csr_array(chain.matrix.T * t)
    law, _, peer = timed(lambda: expm_multiply(matrix, chain.initial), repeats=1)
    exact, value = law @ chain.states[species], network.params[parameter]
    print(f"{title}: {len(law):,} states\n  {'expm_multiply':28}{peer:7.3f} s")
    # Caps at the total keep every state, where the default would drop the unlikely ones.
    every_state = sl.MasterEquation(max_counts=dict.fromkeys(network.species, network.params["N"]))
    for name, method in ("every state", every_state), ("default", sl.MasterEquation()):
        mean = mean_of(network, species, parameter, t, method)
        result, first, warm = timed(lambda mean=mean: mean(value))
        print(
            f"  {'saltus, ' + name:28}{warm:7.3f} s  {peer / warm:5.1f}x faster  "
            f"(first call {first:.1f} s, means differ by {abs(result / exact - 1):.0e})"
        )
    slope = jax.jit(jax.value_and_grad(mean_of(network, species, parameter, t, every_state)))
    _, first, warm = timed(lambda: slope(value), repeats=1)
    print(
        f"  {'value and gradient, jit':28}{warm:7.3f} s  {peer / warm:5.1f}x faster  "
        f"(first call {first:.1f} s)"
    )


def memory():
    print("Memory of the compiled value and gradient, SIS:")
    for size, t in (25_000, 0.05), (100_000, 0.05), (100_000, 0.5), (400_000, 0.05):
        method = sl.MasterEquation(max_counts={"S": size, "I": size}, stiff=False)
        slope = jax.value_and_grad(mean_of(sl.models.sis(N=size), "I", "lam", t, method))
        used = jax.jit(slope).lower(2.0).compile().memory_analysis().temp_size_in_bytes
        print(f"  {size:7,} states to t = {t:<5}{used / 1e6:7.1f} MB, {used / size:.0f} B a state")


if __name__ == "__main__":
    for title, case in CASES.items():
        compare(title, *case)
    memory()
