"""Writing that leaves no half file."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .types import FilePath


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary name beside ``path``, which replaces ``path`` only on success."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {target.parent} first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        try:
            os.replace(temporary, target)
        except PermissionError as error:
            raise PermissionError(
                f"Cannot replace {target}: close any program that holds it open, check that you "
                "may write to it, or choose another name."
            ) from error
    finally:
        temporary.unlink(missing_ok=True)
