"""`simulate` at fixed times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from saltus.execution.memory import require_memory
from saltus.execution.workers import Arrays, Worker
from saltus.network.starts import set_by_events
from saltus.results.named import Named
from saltus.results.records import Paths
from saltus.sampling.batch import Batch
from saltus.sampling.collect.grid import Recording
from saltus.sampling.ensemble import Ensemble, digest


@dataclass(frozen=True, eq=False)
class PathsQuestion:
    times: np.ndarray

    def identity(self) -> dict[str, Any]:
        return {"question": "simulate", "times": digest({"times": self.times})}

    def run(self, batch: Batch, worker: Worker) -> Arrays:
        recording = Recording(*batch.method.build(batch.network), self.times)
        rows, outcome = recording.run(batch, worker)
        outputs = batch.outputs(recording.step.model.variables, rows, self.times)
        columns = {f"output_{k}": values for k, values in enumerate(outputs)}
        if (params := rows[:, -1, len(batch.network.species) :]).size:
            columns["final_params"] = params
        return {"status": outcome.status, "jumps": outcome.jumps, **columns}


def final_params(ensemble: Ensemble, values: np.ndarray) -> dict[str, Any]:
    """The fields that `final` needs, from (trajectories, parameters that events set)."""
    if not (names := set_by_events(ensemble.network)):
        return {}
    return {
        "final_params": Named.from_columns(names, ensemble.by_trajectory(values)),
        "overridden": ensemble.overridden or None,
    }


def count_types(ensemble: Ensemble) -> dict[str, type]:
    network, whole = ensemble.network, ensemble.method.whole_counts
    return {
        name: np.int64 if whole and name in network.species_index else float
        for name in network.outputs
    }


def simulate_paths(ensemble: Ensemble, times: np.ndarray) -> Paths:
    network, total = ensemble.network, ensemble.total
    require_memory(
        total * (len(times) * len(network.outputs) + 2),
        f"{total:,} trajectories at {len(times):,} times",
        "sl.statistics gives means, variances and histograms without keeping the paths.",
    )
    counts: Arrays = {
        name: np.empty((total, len(times)), kind) for name, kind in count_types(ensemble).items()
    }
    jumps, status = np.empty(total, np.int64), np.empty(total, np.int8)
    params = np.empty((total, len(set_by_events(network))))

    def merge(start: int, stop: int, chunk: Arrays) -> None:
        jumps[start:stop], status[start:stop] = chunk["jumps"], chunk["status"]
        params[start:stop] = chunk.get("final_params", np.nan)  # older checkpoints lack them
        for k, array in enumerate(counts.values()):
            values = chunk[f"output_{k}"]
            if array.dtype == np.int64 and chunk["status"].any():
                values = np.nan_to_num(values, nan=-1)
            array[start:stop] = values

    recording = Recording(*ensemble.method.build(network), times)
    largest = recording.largest_batch(ensemble.backend(recording.step.model))
    ensemble.run(PathsQuestion(times), largest, merge)
    return Paths(
        **ensemble.origin(),
        **final_params(ensemble, params),
        times=times,
        counts=Named({name: ensemble.by_trajectory(array) for name, array in counts.items()}),
        jumps=ensemble.by_trajectory(jumps),
        status=ensemble.by_trajectory(status),
    )
