"""Atomic writes: a failure leaves the old file intact."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def replacing(destination: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A temporary file beside `destination`, which replaces it once it is complete."""
    path = Path(destination).expanduser()
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(destination)!r}: its folder does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    mode = 0o600 if path.exists() else 0o666  # the old file may be private
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            # Windows has no groups, and the user may not belong to this one.
            with contextlib.suppress(OSError, AttributeError):
                os.chown(draft, -1, path.stat().st_gid)
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
