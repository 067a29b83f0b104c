"""Numbers and names in the text of a file."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .opening import CUT_OFF


def name_of(raw: bytes) -> str:
    """A name in UTF-8. Any other byte is spelt out, so that different names stay different."""
    return raw.partition(b"\0")[0].strip().decode(errors="backslashreplace")


def uncommented(text: bytes, mark: bytes = b"#") -> bytes:
    return re.sub(re.escape(mark) + rb".*", b"", text) if mark in text else text


def numbers_in(text: bytes, where: str, dtype: type = float) -> np.ndarray:
    """All words of a text, which must be numbers; Fortran's 1D0 is one."""
    if not text or text.isspace():
        return np.zeros(0, dtype)
    if dtype is float and (b"D" in text or b"d" in text):
        text = text.translate(bytes.maketrans(b"Dd", b"ee"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # how older NumPy reports it
            return np.fromstring(text, np.int64 if dtype is int else float, sep=" ")
    except (ValueError, DeprecationWarning):
        pattern = rb"[-+]?\d+" if dtype is int else rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
        words = (word[0] for word in re.finditer(rb"\S+", text))
        word = name_of(next((w for w in words if not re.fullmatch(pattern, w)), b"")[:40])
        kind = "whole number" if dtype is int else "number"
        raise ValueError(f"{where} holds {word!r}, which is no {kind}. {CUT_OFF}") from None


def whole(values: np.ndarray, where: str) -> np.ndarray:
    """Numbers that must be counts or labels."""
    if values.dtype.kind == "f" and not ((values == np.rint(values)) & (abs(values) < 2**53)).all():
        raise ValueError(f"{where} has a fraction where a count or a label belongs. {CUT_OFF}")
    return values.astype(np.int64, copy=False)


def check_count(claimed: int, held: int, what: str) -> None:
    if claimed != held:
        raise ValueError(
            f"its header claims {claimed} {what}, but the file holds {held}. {CUT_OFF}"
        )


def content_lines(text: bytes) -> list[bytes]:
    """The lines that are neither blank nor comments. A # within a line may be part of a name."""
    return [line for line in text.splitlines() if line.lstrip()[:1] not in (b"", b"#")]


def counted_lines(text: bytes, title: str) -> list[bytes]:
    """The rows of a section whose first line says how many there are."""
    head, *lines = content_lines(text) or [b""]
    count = re.match(rb"\s*(\d+)", head)
    if count is None:
        raise ValueError(f"its section {title} has no count. {CUT_OFF}")
    check_count(int(count[1]), len(lines), f"rows of {title}")
    return lines


def record_starts(
    values: np.ndarray, where: str, keys: list[int], size: Callable[..., int]
) -> np.ndarray:
    """Split numbers into records, whose numbers at the positions ``keys`` give their ``size``."""
    lengths = []
    counts = []
    last_key = max(keys)
    at = streak = 0
    previous = None
    while at < len(values):
        left = len(values) - at
        key = [values.item(at + k) for k in keys] if left > last_key else []
        length = size(*key) if key else 0
        if not last_key < length <= left:
            raise ValueError(f"{where} ends in the middle of a cell. {CUT_OFF}")
        streak = streak if key == previous else 0
        count = 1
        if streak >= 16:  # look ahead, by no more than a multiple of the work done
            rows = values[at : at + min(4 * streak, left // length) * length].reshape(-1, length)
            alike = (rows[:, keys] == key).all(axis=1)
            count = len(rows) if alike.all() else int(alike.argmin())
        lengths.append(length)
        counts.append(count)
        at += count * length
        streak += count
        previous = key
    each = np.repeat(np.array(lengths, dtype=np.int64), counts)
    return each.cumsum() - each


def rows_at(values: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """The ``length`` numbers from each start on, as a table."""
    return np.lib.stride_tricks.sliding_window_view(values, length)[starts]


def tables(lines: Iterable[bytes], where: str) -> Iterator[np.ndarray]:
    """Lines of numbers, as one table for each length."""
    by_length = defaultdict(list)
    for line in lines:
        by_length[len(line.split())].append(line)
    for alike in by_length.values():
        yield numbers_in(b" ".join(alike), where).reshape(len(alike), -1)


def keyword_sections(text: bytes, keyword: bytes) -> Iterator[tuple[str, bytes]]:
    """Each match of a pattern, in lower case, with the text up to the next."""
    pieces = re.split(keyword, text)
    for title, body in zip(pieces[1::2], pieces[2::2], strict=True):
        yield name_of(title).lower(), body
