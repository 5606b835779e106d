"""Finished chunks on disk, in one SQLite file.

Each chunk is a transaction, so a run that is killed at any moment, or that fills the disk, leaves
every earlier chunk whole. A chunk is stored by its range of trajectories, as an .npz of arrays.
"""

import contextlib
import io
import json
import os
import sqlite3
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from saltus.errors import ModelError, SimulationError
from saltus.execution.workers import Arrays
from saltus.version import __version__

FORMAT_VERSION = 1
_FRESH_START = "Give the run another path, or delete the file to start again."


class Checkpoint:
    """Opening one changes nothing in a file that already holds something."""

    def __init__(self, path: str) -> None:
        self.path = path
        with self._reading():
            self.database = sqlite3.connect(os.path.abspath(path), timeout=60)
            try:
                self.job = self._stored_job()
            except BaseException:
                self.close()
                raise

    def _stored_job(self) -> dict[str, Any] | None:
        if os.path.getsize(self.path) == 1:  # SQLite would take it for empty, and overwrite it
            raise sqlite3.DatabaseError("file is not a database")
        if self.database.execute("SELECT 1 FROM sqlite_master").fetchone() is None:
            return None
        version, job = self.database.execute("SELECT format_version, job FROM saltus").fetchone()
        if version > FORMAT_VERSION:
            raise ModelError(
                f"checkpoint {self.path} has format {version}, and this saltus reads up to "
                f"{FORMAT_VERSION}. Upgrade saltus."
            )
        return dict(json.loads(job))

    def claim(self, job: Mapping[str, Any]) -> None:
        """Start a new file for `job`, or make sure that the existing one is of that job."""
        if self.job is None:
            with self._writing():
                self.database.execute("BEGIN IMMEDIATE")
                self.database.execute("CREATE TABLE saltus (format_version, library_version, job)")
                self.database.execute(
                    "CREATE TABLE chunks (start INTEGER PRIMARY KEY, stop, arrays)"
                )
                row = FORMAT_VERSION, __version__, json.dumps(job)
                self.database.execute("INSERT INTO saltus VALUES (?, ?, ?)", row)
        elif differing := [key for key in {**job, **self.job} if job.get(key) != self.job.get(key)]:
            raise ModelError(
                f"checkpoint {self.path} is from a run that differs in: {', '.join(differing)}. "
                f"It has been left as it was. {_FRESH_START}"
            )

    def finished(self) -> dict[int, int]:
        """The stop of each stored range, by its start."""
        with self._reading():
            return dict(self.database.execute("SELECT start, stop FROM chunks"))

    def load(self, start: int) -> Arrays:
        with self._reading():
            query = "SELECT arrays FROM chunks WHERE start = ?"
            [blob] = self.database.execute(query, (start,)).fetchone()
            return dict(np.load(io.BytesIO(blob), allow_pickle=False))

    def save(self, start: int, stop: int, arrays: Arrays) -> None:
        blob = io.BytesIO()
        np.savez(blob, **arrays)  # type: ignore[arg-type]
        with self._writing():
            row = start, stop, blob.getbuffer()
            self.database.execute("INSERT OR IGNORE INTO chunks VALUES (?, ?, ?)", row)

    def close(self) -> None:
        self.database.close()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, zipfile.BadZipFile) as error:
            raise ModelError(
                f"checkpoint {self.path} cannot be read as a saltus checkpoint ({error}). It must "
                f"be a file, in a folder that exists. {_FRESH_START}"
            ) from error

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self.database:
                yield
        except sqlite3.Error as error:
            raise SimulationError(
                f"checkpoint {self.path} could not be written ({error}). What it held is intact: "
                "make room on the disk, and run again to resume."
            ) from error
