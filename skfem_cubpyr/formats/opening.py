"""What all readers share: opening a file, its encoding, and errors that name it."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._types import FilePath

_WIDE = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CUT_OFF = "The file is cut off or damaged; write it again."


@contextmanager
def reading(path: FilePath, what: str = "mesh") -> Iterator[Path]:
    """Check that the file is there and not empty, and put its name before every ValueError."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"The {what} file {file} does not exist; check the path.")
    try:
        if file.stat().st_size == 0:
            raise ValueError("the file is empty; write it again.")
        yield file
    except ValueError as error:
        raise ValueError(f"Cannot read {file}: {error}") from error


def contents(file: Path) -> bytes:
    """The file's bytes; text with a byte-order mark comes as plain UTF-8."""
    data = file.read_bytes()
    for mark, encoding in _WIDE:
        if data.startswith(mark):
            return data.decode(encoding).encode()
    return data.removeprefix(codecs.BOM_UTF8)
