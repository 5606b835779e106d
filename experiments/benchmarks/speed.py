"""Jumps per second on one core, beside rebop and other simulators, with compile time apart.

python experiments/benchmarks/speed.py [cases] [--device gpu]
"""

import functools

import numpy as np
import peers
import timing
from workloads import ALL, STANDARD

import saltus as sl

OTHERS = ("libRoadRunner", "GillesPy2", "textbook vmap")


def peer_rate(run, reference, seconds=0.4):
    """Paths per second, after making sure that the peer's paths are of the same model."""
    run(1)
    n = 1
    while (first := timing.timed(functools.partial(run, n)))[0] < seconds:
        n = max(2 * n, min(20 * n, int(1.2 * n * seconds / first[0])))
    took, final = min(first, timing.best(functools.partial(run, n), 2), key=lambda r: r[0])
    spread = reference.std(axis=0) * np.sqrt(1 / len(final) + 1 / len(reference))
    gaps = np.abs(final.mean(axis=0) - reference.mean(axis=0))
    if len(final) >= 30 and np.any(gaps > 6 * spread + 0.2):
        raise AssertionError(f"a peer's means differ: {final.mean(0)} and {reference.mean(0)}")
    return len(final) / took


def measure(name, device):
    workload = ALL[name]
    n = workload.n * (1 if device == "cpu" else 64)
    arguments, options = (workload.network(), workload.times), {"seed": 1, "devices": device}
    first_call, _ = timing.timed(lambda: sl.simulate(*arguments, n=1, **options))
    took, paths = timing.best(lambda: sl.simulate(*arguments, n=n, **options))
    streamed, _ = timing.best(lambda: sl.statistics(*arguments, n=n, **options))
    final = np.stack([paths.counts[s][:, -1] for s in workload.init], axis=1)
    millions = paths.jumps.mean() / 1e6

    # On a large network the dense mode is hopeless, and a single path of it takes seconds.
    modes = (True,) if len(workload.reactions) > 200 else (False, True)
    rebop = max(peer_rate(peers.rebop(workload, sparse), final) for sparse in modes)
    row = f"{name:19}{first_call:11.1f}{n / took * millions:10.1f}{n / streamed * millions:12.1f}"
    row += f"{rebop * millions:8.2f}{n / took / rebop:7.1f}"
    if name in STANDARD:
        for make in (
            peers.roadrunner,
            peers.gillespy2,
            functools.partial(peers.textbook, device=device),
        ):
            try:
                row += f"{peer_rate(make(workload), final) * millions:15.1f}"
            except ImportError:
                row += f"{'not installed':>15}"
    print(row, flush=True)
    return n / took / rebop


if __name__ == "__main__":
    arguments = timing.parse(__doc__, ALL)
    timing.pin_to_one_core()
    timing.print_machine(arguments.device)
    print("Million jumps per second, warm. The ratio is of simulate to rebop.")
    header = f"{'':19}{'first call':>11}{'simulate':>10}{'statistics':>12}{'rebop':>8}{'ratio':>7}"
    print(header + "".join(f"{peer:>15}" for peer in OTHERS))
    ratios = {name: measure(name, arguments.device) for name in arguments.cases}
    if set(STANDARD) <= set(ratios):
        mean = np.exp(np.mean([np.log(ratios[name]) for name in STANDARD]))
        print(f"\ngeometric mean over {', '.join(STANDARD)}: {mean:.1f}")
