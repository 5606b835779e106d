"""Total time against the number of trajectories, set-up and compilation included.

python experiments/benchmarks/break_even.py [cases] [--device gpu]    writes figures/break_even.png
"""

import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import peers
import timing
from workloads import STANDARD

import saltus as sl

SIZES = 4 ** np.arange(10)
LONGEST = 2.5  # seconds; a simulator is not given a larger size after a run this long
STYLES = ["#0072B2", "o"], ["#D55E00", "s"], ["#009E73", "^"], ["#CC79A7", "D"], ["#E69F00", "v"]


def saltus(workload, device):
    network = workload.network()
    return lambda n: sl.simulate(network, workload.times, n=n, seed=1, devices=device)


def rebop(workload):
    modes = [peers.rebop(workload, sparse) for sparse in (False, True)]
    return min(modes, key=lambda run: timing.best(lambda: run(1))[0])


def curve(make):
    """The one-off cost, and the warm time at each size."""
    first, run = timing.timed(make)
    first += timing.timed(lambda: run(1))[0]
    warm = []
    for n in SIZES:
        warm.append(timing.best(functools.partial(run, int(n)), 1 if warm else 3)[0])
        if warm[-1] > LONGEST:
            break
    return max(first - warm[0], 0), np.array(warm)


def compare(name, device, ax):
    workload = STANDARD[name]
    makers = {
        "saltus": lambda: saltus(workload, device),
        "rebop": lambda: rebop(workload),
        "libRoadRunner": lambda: peers.roadrunner(workload),
        "GillesPy2 (C++)": lambda: peers.gillespy2(workload),
        "textbook vmap": lambda: peers.textbook(workload, device),
    }
    lines = {}
    for (label, make), (colour, marker) in zip(makers.items(), STYLES, strict=True):
        setup, warm = curve(make)
        sizes = SIZES[: len(warm)]
        ax.loglog(sizes, setup + warm, color=colour, marker=marker, ms=4, label=label)
        lines[label] = setup, warm[-1] / sizes[-1]
    ax.set(title=name, xlabel="trajectories", ylabel="total time (s)")
    setup, each = lines.pop("saltus")
    print(f"{name}: saltus takes {setup:.1f} s once, then {each * 1e6:.1f} microseconds a path")
    for label, (peer_setup, peer_each) in lines.items():
        size = (setup - peer_setup) / (peer_each - each)
        print(
            f"  {label}: "
            + (f"sooner done below {size:,.0f} paths" if size >= 1 else "never sooner done")
        )


if __name__ == "__main__":
    arguments = timing.parse(__doc__, ["sis", "vilar"])
    timing.pin_to_one_core()
    timing.print_machine(arguments.device)
    import gillespy2, rebop as _rebop, roadrunner  # noqa: E401, F401, I001 (imports are not timed)

    size = 4.8 * len(arguments.cases), 3.8
    figure, axes = plt.subplots(
        1, len(arguments.cases), figsize=size, layout="constrained", squeeze=False
    )
    for name, ax in zip(arguments.cases, axes[0], strict=True):
        compare(name, arguments.device, ax)
    axes[0, 0].legend(frameon=False)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/break_even.png", dpi=130)
