"""Writing a file so that it is never seen half written."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from saltus.errors import ModelError


def checked_path(path: object, argument: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"{argument} must be the name of a file, got {path!r}.")
    return Path(path).expanduser()


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` when the block ends, and is dropped if the block raises.

    A process that is killed inside the block leaves `path` as it was, and a `.*.partial` beside it.
    """
    # Resolved, so that a symbolic link keeps pointing at the new contents.
    target = checked_path(path).resolve()
    if target.exists() and not target.is_file():
        raise ModelError(f"path must name a file, but {str(path)!r} is a folder or a device.")
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.partial")
    try:
        with open(partial, "xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.filename in (None, str(partial)) and error.errno is not None:
            raise type(error)(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, where the system allows that (Windows does not)."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
