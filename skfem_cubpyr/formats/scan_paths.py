"""The path files of 3DThesis, AdditiveFOAM and adamantine.

A row of six numbers is a mode, x, y, z, a factor on the power, and a parameter. Mode 0 is a line to
that point, at that speed in m/s. Mode 1 jumps there, and stays for that time. A row of five is one
of adamantine's events: t, x, y, z, and the factor of the piece that follows.
"""

import re
import warnings
from pathlib import Path
from unicodedata import normalize

import numpy as np

from .opening import contents

# The times ``(n,)``, the points ``(3, n)`` in metres, and the factor of each piece between them.
Pieces = tuple[np.ndarray, np.ndarray, np.ndarray]
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
# A spreadsheet's error starts with # too, and must not pass as a comment.
_COMMENT = re.compile(r"#(?!(VALUE|REF|DIV/0|NUM|NULL)!|NAME\?|N/A).*")
_UNIT = re.compile(r"\bx\s*[(\[/_]\s*(mm|cm|um|μm|m)\b", re.IGNORECASE)
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6}


def _words(line: str) -> list[str]:
    line = _COMMENT.sub("", line).strip()
    if re.search(r"\d[;\t]", line):  # which part the columns, so that a comma is a decimal point
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.sub("[,;\"']", " ", line).split()


def _table(lines: list[str]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The lines above the rows, the rows, and the number of each row's line."""
    header: list[str] = []
    rows: dict[int, list[float]] = {}
    for number, line in enumerate(lines, 1):
        words = _words(line)
        if not rows and sum(bool(_NUMBER.fullmatch(word)) for word in words) < 4:
            header.append(line)
        elif words:
            if wrong := [word for word in words if not _NUMBER.fullmatch(word)]:
                raise ValueError(f"line {number} holds {wrong[0][:40]!r}, which is no number.")
            rows[number] = [float(word.lower().replace("d", "e")) for word in words]
    if not rows:
        raise ValueError("it has no rows of five or six numbers, so it is no scan path.")
    has_modes = "mode" in " ".join(header).lower() or len(next(iter(rows.values()))) != 5
    for number, row in rows.items():
        if len(row) != 5 + has_modes:
            columns = "mode, x, y, z, power, speed or time" if has_modes else "t, x, y, z, power"
            raise ValueError(f"line {number} has {len(row)} numbers; a row is {columns}.")
    return header, np.array(list(rows.values())), np.array(list(rows))


def _refuse(wrong: np.ndarray, lines: np.ndarray, fault: str) -> None:
    if wrong.any():
        raise ValueError(f"line {lines[wrong.argmax()]} {fault}.")


def _segments(rows: np.ndarray, lines: np.ndarray, metres: float) -> Pieces:
    mode, factor, parameter = rows[:, [0, 4, 5]].T
    points = metres * rows[:, 1:4].T
    stays = mode == 1
    _refuse(~stays & (mode != 0), lines, "has a mode other than 0, a line, or 1, a spot")
    _refuse(~stays[:1], lines, "is a line before any start; put a row of mode 1 above it")
    _refuse(~stays & (parameter <= 0), lines, "is a line whose speed is not above zero")
    _refuse(parameter < 0, lines, "is a spot with a negative time, so that times run backwards")
    starts = np.where(stays, points, np.roll(points, 1, axis=1))
    lengths = np.linalg.norm(points - starts, axis=0)
    durations = np.divide(lengths, parameter, out=parameter.copy(), where=~stays)
    # Each row is a jump to its start, perhaps of no length, and then a piece.
    times = np.append(0, durations.cumsum()).repeat(2)[1:-1]
    return times, np.stack([starts, points], axis=2).reshape(3, -1), factor.repeat(2)[:-1]


def read_pieces(file: Path, metres: float | None) -> Pieces:
    """``metres`` is the unit of length, if the user has given one."""
    header, rows, lines = _table(contents(file).decode(errors="replace").splitlines())
    _refuse(~np.isfinite(rows).all(axis=1), lines, "has a number that is too large")
    if metres is None:
        unit = _UNIT.search(normalize("NFKC", " ".join(header)))
        metres = _METRES[unit[1].lower()] if unit else 1.0
    counts = [words[0] for line in header if len(words := _words(line)) == 1]
    count = next((int(word) for word in counts if word.isdecimal()), len(rows))
    if count != len(rows):
        taken = min(count or len(rows), len(rows))
        warnings.warn(
            f"{file} announces {count} segments, but has {len(rows)}. The first {taken} are read, "
            "as adamantine does.",
            stacklevel=3,
        )
        rows, lines = rows[:taken], lines[:taken]
    if rows.shape[1] == 6:
        return _segments(rows, lines, metres)
    _refuse(np.diff(rows[:, 0]) < 0, lines[1:], "has an earlier time than the row above it")
    return rows[:, 0], metres * rows[:, 1:4].T, rows[:-1, 4]
