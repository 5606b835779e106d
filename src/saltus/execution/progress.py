"""A progress bar, for runs that turn out to be long."""

import sys
import time
from typing import Any

_PATIENCE = 1.0
"""Seconds before a bar appears unasked."""


class Progress:
    def __init__(self, total: int, wanted: bool | None) -> None:
        self.total, self.bar = total, None
        self.wanted = _someone_is_watching() if wanted is None else wanted
        self.due = time.monotonic() + (_PATIENCE if wanted is None else 0)

    def show(self, done: float) -> None:
        if self.bar is None and self.wanted and time.monotonic() >= self.due:
            self.bar = self._open(int(done))
        if self.bar is not None:
            self.bar.update(int(done) - self.bar.n)

    def _open(self, done: int) -> Any:
        from tqdm.auto import tqdm

        return tqdm(total=self.total, initial=done, unit=" paths", unit_scale=True, smoothing=0.05)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
