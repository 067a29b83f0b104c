"""The path files of 3DThesis, AdditiveFOAM, adamantine and GAMMA, and tables with a header.

A *segment* is a mode, x, y, z, a factor on the power, and a parameter. Mode 0 is a line to that
point at that speed. Mode 1 is a spot: it jumps there, and stays for that time. An *event* is t, x,
y, z and a factor. Each layout is as its program's own reader takes it.
"""

import re
from pathlib import Path

import numpy as np

from .opening import contents
from .path_table import UNITS, Column, Table, names_a_unit, table_of

# The times ``(n,)``, the points ``(3, n)`` in metres, and the factor of each piece between them.
Pieces = tuple[np.ndarray, np.ndarray, np.ndarray]

# The length of each program's unit in metres. GAMMA's constant of radiation makes it millimetres.
LAYOUTS = {"3dthesis": 1e-3, "additivefoam": 1.0, "adamantine": 1.0, "gamma": 1e-3}
_SEGMENT = [{"mode"}, {"x"}, {"y"}, {"z"}, {"power"}, {"speed", "time"}]
_EVENT = [{"time"}, {"x"}, {"y"}, {"z"}, {"power"}]
_FIVE_AXES = 9  # columns: an event, with a quaternion before its factor
_FOREIGN = {
    "the Common Layer Interface (CLI)": r"\$\$HEADERSTART",
    "G-code": r"(?im)^[ \t]*(N\d+[ \t]*)?(G\d+[ \t]*)*G0?[01][ \t]*[XYZF][-+.\d]",
}
_OF_SEGMENTS = "layout='3dthesis' for millimetres, or 'additivefoam' or 'adamantine' for metres"
_OF_EVENTS = (
    "layout='adamantine' if a row's power is that of the piece after it, in metres, or 'gamma' if "
    "it is that of the piece before it, in millimetres"
)


def _refuse(wrong: np.ndarray, table: Table, fault: str) -> None:
    if wrong.any():
        raise ValueError(f"line {table.lines[wrong.argmax()]} {fault}.")


def _without_rotations(table: Table) -> Table:
    """Drop the quaternions from adamantine's events in five axes, or refuse any that turns."""
    _refuse(
        np.count_nonzero(table.rows[:, 5:8], axis=1) > 0,
        table,
        "turns the part, as adamantine's paths in five axes do, and a ScanPath has no direction. "
        "Give ScanPath(times, points, power) the points on the part, and the beam a direction",
    )
    return table._replace(rows=table.rows[:, [0, 1, 2, 3, 8]])


def _counted(table: Table, layout: str | None) -> Table:
    """The rows that count. adamantine stops at the count, at its mark, or at the file's end."""
    count, held = table.announced, len(table.rows)
    if count is None or count == held or (count > held and table.has_end):
        return table
    if layout != "adamantine" or not count:
        raise ValueError(
            f"it announces {count} segments, but has {held}. Correct the count, or pass "
            "layout='adamantine' to read no more rows than it says, as that program does."
        )
    return table._replace(rows=table.rows[:count], lines=table.lines[:count])


def _quantities(table: Table, is_layout_known: bool) -> list[set[str]]:
    """What each column holds: by its title, and else by its place."""
    named = [column.quantities for column in table.columns]
    width = table.rows.shape[1]
    usual = {len(_SEGMENT): _SEGMENT, len(_EVENT): _EVENT}.get(width, [])
    if not named and not usual:
        raise ValueError(
            f"its rows have {width} numbers. With no header, a row is mode, x, y, z, power, speed "
            "or time; or it is t, x, y, z, power."
        )
    if not named:
        return usual
    if all(named):
        return named
    fits = usual and all(own <= there for own, there in zip(named, usual, strict=True))
    if fits and is_layout_known:
        return usual
    remedy = f", or pass {_OF_SEGMENTS if usual is _SEGMENT else _OF_EVENTS}" if fits else ""
    raise ValueError(
        f"its column {table.columns[named.index(set())].title!r} is none of mode, x, y, z, power, "
        f"speed and time. Rename it or remove it{remedy}."
    )


def _places(quantities: list[set[str]]) -> dict[str, int]:
    """The column of each quantity. In segments, that of speeds or of times may hold both."""
    listed = [(name, place) for place, names in enumerate(quantities) for name in names]
    places = dict(listed)
    parameter = places.get("speed", places.get("time"))
    if "mode" in places and parameter is not None:
        places = {"speed": parameter, "time": parameter} | places
    is_segment = places.keys() == {"mode", "x", "y", "z", "power", "speed", "time"}
    is_event = places.keys() - {"power"} == {"time", "x", "y", "z"}
    if len(dict(listed)) < len(listed) or not (is_segment or is_event):
        raise ValueError(
            "its header must name, once each and in any order, either time, x, y, z and perhaps "
            "power; or mode, x, y, z, power, and speed or time."
        )
    return places


def _stated_unit(columns: list[Column], places: dict[str, int], name: str) -> float | None:
    """The SI value of the unit that the title of a quantity's column states, if any."""
    if not columns or name not in places:
        return None
    column = columns[places[name]]
    known = {unit for other in places if places[other] == places[name] for unit in UNITS[other]}
    strange = [word for word in column.units if word not in known]
    own = {UNITS[name][word] for word in column.units if word in UNITS[name]}
    if (strange and column.quantities) or len(own) > 1:
        raise ValueError(
            f"the unit of its column {column.title!r} is not certain. Write it as in X(mm), "
            "Time(s), Vel(m/s) or Power(W)."
        )
    return own.pop() if own else None


def _stated_lengths(columns: list[Column], places: dict[str, int]) -> list[float] | None:
    """The units of x, y and z; one that the header names holds for the others too."""
    stated = [_stated_unit(columns, places, axis) for axis in "xyz"]
    first = next(filter(None, stated), None)
    return None if first is None else [unit or first for unit in stated]


def _program_of_segments(table: Table, places: dict[str, int]) -> str | None:
    if table.announced is not None:
        return "adamantine"
    words = table.columns[places["power"]].words if table.columns else []
    if "pmod" in words:
        return "3dthesis"
    return "additivefoam" if "power" in words else None


def _program_of_events(table: Table, places: dict[str, int]) -> str | None:
    """adamantine, unless it may be GAMMA's: parted by blanks, with a "state" of 0 or 1."""
    if table.columns:
        is_state = any("state" in column.words for column in table.columns)
        return None if is_state else "adamantine"
    is_binary = np.isin(table.rows[:, places["power"]], (0, 1)).all()
    return None if is_binary and not table.has_delimiters else "adamantine"


def _segments(values: dict[str, np.ndarray], table: Table, layout: str | None) -> Pieces:
    points = np.array([values[axis] for axis in "xyz"])
    factor, speed, time = values["power"], values["speed"], values["time"]
    is_spot = values["mode"] == 1
    is_line = values["mode"] == 0
    _refuse(~(is_line | is_spot), table, "has a mode other than 0, a line, or 1, a spot")
    _refuse(is_line[:1], table, "is a line before any start; put a row of mode 1 above it")
    _refuse(is_line & (speed <= 0), table, "is a line whose speed is not above zero")
    _refuse(is_spot & (time < 0), table, "is a spot with a negative time, which runs backwards")
    before = np.hstack([points[:, :1], points[:, :-1]])
    lengths = np.linalg.norm(points - before, axis=0)
    if layout is None and table.announced is not None:
        _refuse(
            is_spot & (lengths > 0) & (time > 0) & (factor != 0),
            table,
            "is a lit spot at a new place. Pass layout='adamantine' to move there during its time, "
            "as that program does, or layout='additivefoam' to jump there and stay",
        )
    starts = before if layout == "adamantine" else np.where(is_spot, points, before)
    durations = np.divide(lengths, speed, out=time.copy(), where=is_line)
    # Each row is a jump to its start, perhaps of no length, and then a piece.
    times = np.append(0, durations.cumsum()).repeat(2)[1:-1]
    return times, np.stack([starts, points], axis=2).reshape(3, -1), factor.repeat(2)[:-1]


def _events(values: dict[str, np.ndarray], table: Table, program: str) -> Pieces:
    times, points = values["time"], np.array([values[axis] for axis in "xyz"])
    factor = values.get("power", np.ones(len(times)))
    is_earlier = np.diff(times, prepend=times[0]) < 0
    _refuse(is_earlier, table, "has an earlier time than the row above it")
    if program != "gamma":
        return times, points, factor[:-1]
    _refuse(~np.isin(factor, (0, 1)), table, "has a state other than GAMMA's 0 and 1")
    if times[0] > 0:  # GAMMA holds its first row from the time 0 on
        return np.append(0, times), np.hstack([points[:, :1], points]), factor
    return times, points, factor[1:]


def _table(file: Path) -> Table:
    text = contents(file).decode(errors="replace")
    for name, sign in _FOREIGN.items():
        if re.search(sign, text[:65536]):
            raise ValueError(
                f"it is in {name}, which has no reader here. Write its moves as a table with the "
                "header t, x, y, z, power; or give them to ScanPath(times, points, power)."
            )
    table = table_of(text)
    _refuse(~np.isfinite(table.rows).all(axis=1), table, "has a number that is too large")
    return table


def _program(table: Table, places: dict[str, int], layout: str | None, has_unit: bool) -> str:
    """The layout that the user has given, or that is certain."""
    if "mode" in places:
        possible, choice = {"3dthesis", "additivefoam", "adamantine"}, _OF_SEGMENTS
        program = layout or _program_of_segments(table, places)
        if program is None and has_unit:  # which is all that sets those without a count apart
            program = "additivefoam"
    else:
        possible, choice = {"adamantine", "gamma"}, _OF_EVENTS
        program = layout or _program_of_events(table, places)
    if program is None:
        raise ValueError(f"its layout is not certain. Pass {choice}.")
    if program not in possible:
        raise ValueError(f"its columns are not those of the layout {program!r}. Pass {choice}.")
    return program


def read_pieces(
    file: Path, layout: str | None, metres: float | None, speed_unit: float | None
) -> Pieces:
    """Read a path file, with the arguments of `ScanPath.read`."""
    if ".crs" in map(str.lower, file.suffixes):
        layout = layout or "gamma"
    table = _counted(_table(file), layout)
    if table.rows.shape[1] == _FIVE_AXES and not table.columns:
        table = _without_rotations(table)
        layout = layout or "adamantine"
    places = _places(_quantities(table, layout is not None))
    lengths = [metres] * 3 if metres else _stated_lengths(table.columns, places)
    program = _program(table, places, layout, lengths is not None)
    if lengths is None and any(map(names_a_unit, table.remarks)):
        raise ValueError(
            "a remark above its rows names a unit, but its columns have none. Give them theirs, as "
            "in X(mm), or pass unit=, the length of one in metres."
        )
    units = dict(zip("xyz", lengths or [LAYOUTS[program]] * 3, strict=True))
    units["speed"] = speed_unit or _stated_unit(table.columns, places, "speed") or 1.0
    units |= {name: _stated_unit(table.columns, places, name) or 1.0 for name in ("time", "power")}
    values = {name: units.get(name, 1.0) * table.rows[:, place] for name, place in places.items()}
    if "mode" in places:
        return _segments(values, table, layout)
    return _events(values, table, program)
