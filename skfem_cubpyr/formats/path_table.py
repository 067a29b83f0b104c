"""The text of a path file as a table: its rows of numbers, and what its header says of them."""

import re
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
# A spreadsheet's error starts with # too, and must not pass as a comment.
_COMMENT = re.compile(r"#(?!(VALUE|REF|DIV/0|NUM|NULL)!|NAME\?|N/A).*")
_END = "SCAN_PATH_END"
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")
_NOTES = {"note", "notes", "comment", "comments", "remark", "remarks"}  # titles of a last column

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "in": 0.0254, "inch": 0.0254}
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}
_SPEEDS = {
    f"{length}/{time}": metres / seconds
    for length, metres in _METRES.items()
    for time, seconds in _SECONDS.items()
}
UNITS = {
    **dict.fromkeys("xyz", _METRES),
    "time": _SECONDS,
    "speed": _SPEEDS,
    "power": {"w": 1.0, "kw": 1e3, "%": 1e-2},
}
_QUANTITIES = {
    **{name: {name} for name in ("mode", "x", "y", "z")},
    **{name: {"time"} for name in ("t", "time")},
    **{name: {"speed"} for name in ("v", "vel", "velocity", "speed")},
    **{name: {"speed", "time"} for name in ("param", "tparam", "parameter")},
    **{name: {"power"} for name in ("p", "power", "pmod", "factor", "state")},
}
_FILLERS = {"laser", "beam", "scan", "position", "pos"}
_WORD = re.compile("|".join(rf"{speed}(?![^\W_])" for speed in _SPEEDS) + r"|[^\W_]+|%")


class Column(NamedTuple):
    title: str
    words: list[str]

    @property
    def quantities(self) -> set[str]:
        """What the title names. The last column of segments holds both speeds and times."""
        return set().union(*(_QUANTITIES.get(word, ()) for word in self.words))

    @property
    def units(self) -> list[str]:
        """The words that name no quantity."""
        return [word for word in self.words if word not in _QUANTITIES and word not in _FILLERS]


class Table(NamedTuple):
    rows: np.ndarray
    lines: np.ndarray  # the number of each row's line
    columns: list[Column]  # none, if there is no header
    remarks: list[str]  # the other lines above the rows
    announced: int | None  # the number of rows, if a line above them gives it
    has_end: bool  # whether adamantine's mark follows the rows
    has_delimiters: bool  # commas or semicolons


def _words(text: str) -> list[str]:
    """The words in lower case. A speed's unit is one, and the "in" of "x in mm" is none."""
    text = normalize("NFKC", text).lower()
    text = re.sub(r"\s*/\s*|[ _]per[ _]", "/", text)
    text = re.sub(r"[ _]in[ _](?=\w)", " ", text)
    return _WORD.findall(text)


def names_a_unit(text: str) -> bool:
    """Whether a remark may give a unit that is not SI's."""
    units = {*_METRES, *_SECONDS, *_SPEEDS} - {"m", "s", "sec", "m/s", "in", "us", "min"}
    return any(word in units or word.startswith("millim") for word in _words(text))


def _fields(line: str) -> list[str]:
    """Split a line. If tabs or semicolons part it, a comma between digits stays in its number."""
    line = _COMMENT.sub("", line).strip()
    commas = r"(?<!\d),|,(?!\d)" if re.search(r"\d\"?[;\t]", line) else ","
    return re.sub(f"{commas}|[;\"']", " ", line).split()


def _is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field.replace(",", ".")))


def _is_row(line: str) -> bool:
    """Whether a line is meant as a row, though it may be damaged."""
    fields = _fields(line)
    count = sum(map(_is_number, fields))
    return count >= 4 or count > max(len(fields) / 2, 1)


def _check_marks(rows: dict[int, list[str]]) -> None:
    """Refuse a comma or a point that may as well part thousands as be the decimal mark."""
    fields = [(number, field) for number, row in rows.items() for field in row]
    if not any("," in field for _, field in fields):
        return
    marked = [(number, field) for number, field in fields if "," in field or "." in field]
    doubtful = [(number, field) for number, field in marked if _THOUSANDS.fullmatch(field)]
    has_points = any("." in field for _, field in marked)
    if doubtful and (has_points or doubtful == marked):
        number, field = doubtful[0]
        raise ValueError(
            f"line {number} holds {field!r}, and it is not certain which mark parts thousands. "
            "Write numbers with a decimal point, and no mark for thousands."
        )


def _columns(line: str, width: int) -> list[Column]:
    """The titles in a line, if it names x and y, or has ``width`` titles and is no comment."""
    text = line.strip().removeprefix("#").partition("#")[0]
    glued = re.sub(r"\s*([(\[/])\s*", r"\1", text)
    for titles in (re.split("[,;\t]", text), re.split(r"[,;\s]", glued)):
        columns = [Column(title.strip(" \"'"), _words(title)) for title in titles if _words(title)]
        named = [column.quantities for column in columns]
        if ({"x"} in named and {"y"} in named) or (len(columns) == width and _fields(line)):
            return columns
    return []


def _header(above: list[str], width: int) -> tuple[list[Column], list[str]]:
    """The columns, and the remarks. A line of units may stand below the titles."""
    # Titles that name no x count only where no others do.
    found = [i for i, line in enumerate(above) if _columns(line, -1)]
    found = found or [i for i, line in enumerate(above) if _columns(line, width)]
    if not found:
        return [], above
    columns = _columns(above[found[-1]], width)
    remarks = above[: found[-1]]
    for number, line in enumerate(above[found[-1] + 1 :], found[-1] + 2):
        if not _fields(line) or not _words(line):
            remarks.append(line)
            continue
        units = re.split("[,;\t]", line) if re.search("[,;\t]", line) else line.split()
        if len(units) != len(columns) or re.search(r"\d", line):
            raise ValueError(f"line {number} is neither a row nor a unit for each column.")
        columns = [
            Column(f"{title} {unit}".strip(), words + _words(unit))
            for (title, words), unit in zip(columns, units, strict=True)
        ]
    return columns, remarks


def _rows(lines: list[str], first: int, ncolumns: int, has_notes: bool) -> dict[int, list[str]]:
    """The fields of the lines from the index ``first`` on, by the lines' numbers."""
    fields = enumerate(map(_fields, lines[first:]), first + 1)
    rows = {number: row for number, row in fields if row}
    if has_notes:
        rows = {number: row[:ncolumns] for number, row in rows.items()}
    width = ncolumns or len(rows[first + 1])
    for number, row in rows.items():
        if wrong := [field for field in row if not _is_number(field)]:
            raise ValueError(f"line {number} holds {wrong[0][:40]!r}, which is no number.")
        if len(row) != width:
            source = "the header names" if ncolumns else "the first row has"
            raise ValueError(f"line {number} has {len(row)} numbers, where {source} {width}.")
    return rows


def table_of(text: str) -> Table:
    text, end, _ = text.partition(_END)
    lines = text.splitlines()
    first = next((i for i, line in enumerate(lines) if _is_row(line)), None)
    if first is None:
        raise ValueError("it has no rows of numbers, so it is no scan path.")
    columns, remarks = _header(lines[:first], len(_fields(lines[first])))
    has_notes = bool(columns and _NOTES.intersection(columns[-1].words))
    if has_notes:
        columns = columns[:-1]
    rows = _rows(lines, first, len(columns), has_notes)
    _check_marks(rows)
    plain = str.maketrans(",dD", ".ee")
    values = np.array([[float(field.translate(plain)) for field in row] for row in rows.values()])
    lone = [fields[0] for fields in map(_fields, remarks) if len(fields) == 1]
    count = next((int(field) for field in lone if field.isdecimal()), None)
    has_delimiters = bool(re.search("[,;]", lines[first].partition("#")[0]))
    return Table(values, np.array(list(rows)), columns, remarks, count, bool(end), has_delimiters)
