"""What all readers share: opening a file, its packing and encoding, and errors that name it."""

import codecs
import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._runtime.types import FilePath

MOST_GROWTH = 200  # of unpacked contents over their packed size
CUT_OFF = "The file is cut off or damaged; write it again."


@contextmanager
def reading(path: FilePath, what: str = "mesh") -> Iterator[Path]:
    """Check that the file is there and not empty, and put its name before every ValueError."""
    file = Path(path)
    if not file.is_file():
        fault = "is a folder" if file.is_dir() else "does not exist"
        raise FileNotFoundError(f"The {what} file {file} {fault}; check the path.")
    try:
        if file.stat().st_size == 0:
            raise ValueError("the file is empty; write it again.")
        yield file
    except ValueError as error:
        raise ValueError(f"Cannot read {file}: {error}") from error


def check_unpacked(size: int, packed: int) -> None:
    """Refuse contents that are far larger than the bytes that stand for them."""
    if size > MOST_GROWTH * packed + (1 << 20):
        raise ValueError(
            f"it unpacks to more than {MOST_GROWTH} times its size, which no mesh does. If it is "
            "one, unpack it first."
        )


def contents(file: Path) -> bytes:
    """The file's bytes, unpacked if it is gzip; text with a byte-order mark comes as UTF-8."""
    data = file.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        packed = len(data)
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_GROWTH * packed + (2 << 20))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"its gzip stream is broken ({error}). {CUT_OFF}") from None
        check_unpacked(len(data), packed)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data or b"\0" in data else data.replace(b"\r", b"\n")


@contextmanager
def plain_file(file: Path, data: bytes) -> Iterator[Path]:
    """A file for another library to read: this one, or a copy if its `contents` differ from it."""
    if data == file.read_bytes():
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "plain"
        copy.write_bytes(data)
        yield copy


class Includes:
    """Puts the files that a text includes in its place; ``line`` matches such a request."""

    def __init__(self, line: bytes) -> None:
        self.line = re.compile(line, re.IGNORECASE)
        self.known: dict[Path, bytes] = {}
        self.read = 0

    def expanded(self, text: bytes, *files: Path) -> bytes:
        """The text with its includes. The last of ``files`` holds it; each includes the next."""
        self.read += len(text)
        pieces = self.line.split(b"\n" + text)
        if len(pieces) == 1:
            return text
        size = 0
        for i in range(1, len(pieces), 2):
            pieces[i] = b"\n" + self.included(pieces[i], *files) + b"\n"
            size += len(pieces[i])
            check_unpacked(size, self.read)
        return b"".join(pieces)

    def included(self, name: bytes, *files: Path) -> bytes:
        """The expanded text of a file that the last of ``files`` asks for by name."""
        name = b"".join(map(bytes.strip, name.splitlines()))  # it may run over several lines
        relative = name.strip(b"'\"").decode(errors="replace").replace("\\", "/")
        places = [(file.parent / relative).resolve() for file in (files[-1], files[0])]
        file = next((place for place in places if place.is_file()), None)
        if file is None:
            raise ValueError(f"it includes {relative!r}, which does not exist beside it.")
        if file in [other.resolve() for other in files] or len(files) > 32:
            raise ValueError(f"{relative!r} includes itself, in a loop. Remove one include.")
        if file not in self.known:
            self.known[file] = self.expanded(contents(file), *files, file)
        return self.known[file]
