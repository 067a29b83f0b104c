"""The index of a time series, which lists each frame's time and data files."""

from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, indent, parse, tostring

from .._runtime.writing import replacing

# For each format: the text before the frames, the text after them, and the path to them.
_LAYOUTS = {
    ".pvd": (
        b'<VTKFile type="Collection" version="1.0" byte_order="LittleEndian">\n<Collection>\n',
        b"</Collection>\n</VTKFile>\n",
        "Collection/DataSet",
    ),
    ".xdmf": (
        b'<Xdmf Version="2.0">\n<Domain>\n'
        b'<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n',
        b"</Grid>\n</Domain>\n</Xdmf>\n",
        "Domain/Grid[@Name='series']/Grid",
    ),
}


class Frame(NamedTuple):
    time: float
    entry: bytes  # kept as text, so that a long index costs little to write again
    files: list[Path]


def frame_of(entry: Element, index: Path) -> Frame:
    """Of a ``DataSet`` of a ``.pvd`` file, or a ``Grid`` of an ``.xdmf`` file."""
    if entry.tag == "DataSet":
        time = entry.attrib["timestep"]
        files = [index.parent / entry.attrib["file"]]
        if files[0].suffix == ".pvtu" and files[0].is_file():
            pieces = parse(files[0]).iter("Piece")
            files += [files[0].parent / piece.attrib["Source"] for piece in pieces]
    else:
        time = entry.findall("Time")[0].attrib["Value"]
        items = entry.findall(".//DataItem[@Format='HDF']")
        files = [index.parent / (item.text or "").rpartition(":")[0] for item in items]
    indent(entry)
    entry.tail = "\n"
    return Frame(float(time), tostring(entry, "unicode").encode(), list(dict.fromkeys(files)))


def read_index(index: Path) -> list[Frame]:
    """The frames whose data exist; none, if the file is missing or is no index."""
    try:
        entries = parse(index).findall(_LAYOUTS[index.suffix.lower()][2])
        frames = [frame_of(entry, index) for entry in entries]
    except (FileNotFoundError, ParseError, LookupError, ValueError):
        return []
    return [frame for frame in frames if all(file.is_file() for file in frame.files)]


def write_index(index: Path, frames: list[Frame]) -> None:
    head, tail, _ = _LAYOUTS[index.suffix.lower()]
    with replacing(index) as temporary, temporary.open("wb") as stream:
        stream.write(b'<?xml version="1.0" encoding="utf-8"?>\n' + head)
        stream.write(b"".join([frame.entry for frame in frames]))
        stream.write(tail)
