import contextlib
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import saltus as sl
from saltus.execution import checkpoint

SIS = sl.models.sis(N=30)
pytestmark = pytest.mark.filterwarnings("ignore::saltus.AccuracyWarning")


class Counting(ThreadPoolExecutor):
    trajectories = 0

    def submit(self, function, task):
        self.trajectories += len(task.args[0])
        return super().submit(function, task)


def stored(path):
    with contextlib.closing(sqlite3.connect(path, timeout=60)) as database:
        return database.execute("SELECT total(stop - start) FROM chunks").fetchone()[0]


def test_a_killed_run_resumes_with_other_workers_and_its_own_seed(tmp_path):
    path, n = tmp_path / "run.ckpt", 300_000
    run = f"sl.simulate(sl.models.sis(N=30), [50], n={n}, checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", f"import saltus as sl; {run}"]) as process:
        while process.poll() is None:
            with contextlib.suppress(sqlite3.OperationalError):
                if stored(path):
                    process.kill()
            time.sleep(0.01)
    saved = stored(path)
    assert 0 < saved < n
    with Counting(3) as pool:
        resumed = sl.simulate(SIS, [50], n=n, checkpoint=path, executor=pool)
    assert pool.trajectories == n - saved
    np.testing.assert_array_equal(
        resumed.jumps, sl.simulate(SIS, [50], n=n, seed=resumed.seed).jumps
    )


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed"),
        ({"params": {"lam": 2.5}}, "params"),
        ({"init": {"I": 3}}, "init"),
        ({"n": 11}, "n"),
        ({"times": [2]}, "times"),
        ({"method": sl.FirstReaction()}, "method"),
        ({"network": sl.models.sir()}, "network"),
    ],
)
def test_another_run_is_refused_and_the_file_untouched(tmp_path, change, named):
    run = {"network": SIS, "times": [1], "n": 10, "seed": 1, "checkpoint": tmp_path / "run"}
    sl.statistics(**run)
    before = run["checkpoint"].read_bytes()
    with pytest.raises(sl.ModelError, match=f"differs in: {named}"):
        sl.statistics(**run | change)
    assert run["checkpoint"].read_bytes() == before


def test_foreign_truncated_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "run"
    sl.simulate(SIS, [1], n=5000, checkpoint=path)
    whole = path.read_bytes()
    for content in (b"my notes\n" * 50, b"x", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(sl.ModelError, match=r"cannot be read.*delete the file"):
            sl.simulate(SIS, [1], n=5000, checkpoint=path)
        assert path.read_bytes() == content
    path.write_bytes(whole)
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE saltus SET format_version = 99")
    with pytest.raises(sl.ModelError, match="Upgrade"):
        sl.simulate(SIS, [1], n=5000, checkpoint=path)


def test_a_full_disk_keeps_what_was_saved(tmp_path, monkeypatch):
    path, connect = tmp_path / "run", sqlite3.connect

    def small_disk(*args, **options):
        database = connect(*args, **options)
        database.execute("PRAGMA max_page_count = 100")
        return database

    options = {"n": 50_000, "seed": 1}
    with monkeypatch.context() as patch, pytest.raises(sl.SimulationError, match="disk is full"):
        patch.setattr(sqlite3, "connect", small_disk)
        sl.simulate(SIS, [1], checkpoint=path, **options)
    assert 0 < stored(path) < 50_000
    resumed = sl.simulate(SIS, [1], checkpoint=path, **options)
    np.testing.assert_array_equal(resumed.counts["I"], sl.simulate(SIS, [1], **options).counts["I"])


@pytest.mark.parametrize(
    ("lock", "error"), [("EXCLUSIVE", sl.ModelError), ("IMMEDIATE", sl.SimulationError)]
)
def test_a_locked_file_is_called_locked_and_resumes_afterwards(tmp_path, monkeypatch, lock, error):
    monkeypatch.setattr(checkpoint, "_LOCK_SECONDS", 0.01)
    run = {"network": SIS, "times": [1], "n": 1000, "checkpoint": tmp_path / "run"}
    whole = sl.simulate(**run)
    with contextlib.closing(sqlite3.connect(run["checkpoint"], isolation_level=None)) as other:
        other.execute("DELETE FROM chunks WHERE start = 0")
        other.execute(f"BEGIN {lock}")
        with pytest.raises(error, match="locked by another program") as raised:
            sl.simulate(**run)
    assert "delete" not in str(raised.value) and "disk" not in str(raised.value)
    np.testing.assert_array_equal(sl.simulate(**run).jumps, whole.jumps)


def test_a_path_that_cannot_be_opened_is_not_to_be_deleted(tmp_path):
    for path in tmp_path, tmp_path / "absent" / "run":
        with pytest.raises(sl.ModelError, match="must be a file") as raised:
            sl.simulate(SIS, [1], checkpoint=path)
        assert "delete" not in str(raised.value)


def test_runs_that_open_one_new_file_together_share_it_only_if_they_agree(tmp_path):
    first, same, other = (checkpoint.Checkpoint(str(tmp_path / "run")) for _ in range(3))
    with contextlib.closing(first), contextlib.closing(same), contextlib.closing(other):
        first.claim({"seed": 1})
        same.claim({"seed": 1})
        with pytest.raises(sl.ModelError, match="differs in: seed"):
            other.claim({"seed": 2})


@pytest.mark.parametrize(("longest_row", "version"), [(10**6, 1), (2000, 2)])
@pytest.mark.lowest
def test_a_chunk_may_be_longer_than_a_row_of_sqlite(tmp_path, monkeypatch, longest_row, version):
    path, connect = tmp_path / "run", sqlite3.connect

    def short_rows(*args, **options):
        database = connect(*args, **options)
        database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, longest_row)
        return database

    run = {"network": SIS, "times": np.arange(9), "n": 1000, "seed": 1}
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", short_rows)
        sl.simulate(checkpoint=path, **run)
    with Counting(1) as pool:
        resumed = sl.simulate(checkpoint=path, executor=pool, **run)
    assert pool.trajectories == 0
    np.testing.assert_array_equal(resumed.counts["I"], sl.simulate(**run).counts["I"])
    with contextlib.closing(connect(path)) as database:
        assert database.execute("SELECT format_version FROM saltus").fetchall() == [(version,)]


KEPT = {
    "paths": lambda **o: sl.simulate(SIS, [1, 2], **o).counts["I"],
    "jumps": lambda **o: sl.simulate(SIS, t_max=0.1, **o).times,
    "statistics": lambda **o: sl.statistics(SIS, [1], distribution={"I": 3}, **o).variance["I"],
    "stationary": lambda **o: sl.stationary(SIS, burn_in=1, duration=1, given="I > 9", **o).mean[
        "I"
    ],
    "passage": lambda **o: sl.first_passage(SIS, "I < 12", **o).time,
    "sensitivity": lambda **o: sl.sensitivity(SIS, [1], wrt="lam", **o).gradient["I", "lam"],
}
KEPT_RUN = {"n": 4, "params": {"lam": [1, 2]}}


@pytest.mark.parametrize("question", KEPT)
def test_format_1_resumes_into_the_same_random_streams(tmp_path, question):
    """Each file holds the first of two sweep points, at seed 1. They are kept for good."""
    path = shutil.copy(Path(__file__).parent / "format_1" / f"{question}.ckpt", tmp_path)
    with Counting(1) as pool:
        resumed = KEPT[question](checkpoint=path, executor=pool, **KEPT_RUN)
    assert pool.trajectories == 4
    np.testing.assert_allclose(resumed, KEPT[question](seed=1, **KEPT_RUN), rtol=1e-6)


@pytest.mark.parametrize("method", [sl.TauLeap(), sl.Langevin()], ids=["TauLeap", "Langevin"])
def test_format_1_keeps_the_finished_paths_of_an_approximate_method(tmp_path, method):
    name = type(method).__name__.lower()
    path = shutil.copy(Path(__file__).parent / "format_1" / f"{name}.ckpt", tmp_path)
    run = {"network": sl.models.sis(N=10**4), "times": [1, 2], "method": method, **KEPT_RUN}
    with Counting(1) as pool:
        resumed = sl.simulate(checkpoint=path, executor=pool, **run)
    assert pool.trajectories == 4
    fresh = sl.simulate(seed=1, **run)
    np.testing.assert_allclose(resumed.counts["I"], fresh.counts["I"], rtol=1e-9)


def test_reordered_observables_are_another_run(tmp_path):
    def run(observables):
        network = sl.Network(str(SIS), SIS.params, SIS.init, observables=observables)
        return sl.statistics(network, [1], n=10, checkpoint=tmp_path / "run")

    run({"a": "I", "b": "S"})
    with pytest.raises(sl.ModelError, match="order of outputs"):
        run({"b": "S", "a": "I"})
