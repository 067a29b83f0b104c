"""From the lines of bulk data to whole cards, with their continuations and replications."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from ..opening import check_unpacked
from ..text import name_of, numbers_in

_COLLECTOR = re.compile(rb"\$\*\s+(?:NX )?Mesh( Collector)?: (.+)")


class Card(NamedTuple):
    title: bytes
    fields: list[bytes]
    collector: str  # the name under which NX lists it, if any


def reals(fields: list[bytes]) -> np.ndarray:
    """A blank is zero, and 1.5-3 is 1.5E-3."""
    text = re.sub(rb"(?<=[\d.])([-+])", rb"E\1", b" ".join(field or b"0" for field in fields))
    values = numbers_in(text, "a GRID")
    if len(values) != len(fields):
        raise ValueError("the fields of a GRID are out of their columns; write it again.")
    return values


def _split(line: bytes) -> tuple[bytes, list[bytes], bytes]:
    """The first field, the data, and the last field, which names a continuation."""
    if b"," in line:
        head, *fields = line.split(b",")
    else:
        line = line.expandtabs(8)
        head = line[:8]
        width = 16 if b"*" in head else 8
        fields = [line[i : i + width] for i in range(8, 73, width)]
    count = 4 if b"*" in head else 8
    if len(fields) > count + 1:  # a free line that runs on
        count = len(fields)
    *data, last = (field.strip() for field in (fields + [b""] * (count + 1))[: count + 1])
    return head.strip(), data, last[:8]


def _joined(text: bytes) -> list[Card]:
    """A continuation belongs to the latest card that names it, and else to the card above."""
    cards: list[Card] = []
    waiting: dict[bytes, Card] = {}
    collector = ""
    card = Card(b"", [], "")
    for raw in re.sub(rb"(?m)^([^$\n]*,)[ \t\r]*\n(?=\d+[,.])", rb"\1", text).splitlines():
        if raw.startswith(b"$*"):
            match = _COLLECTOR.match(raw)
            collector = "" if match is None else name_of(match[2]) if match[1] else collector
        line = raw.partition(b"$")[0].rstrip().upper()
        if not line:
            continue
        head, data, last = _split(line)
        if head[:1].isalpha() or head[:1] == b"=":
            card = Card(head.rstrip(b"* "), [], collector)
            cards.append(card)
        else:
            card = waiting.pop(head[1:], card)
        card.fields.extend(data)
        if last[1:]:
            waiting[last[1:]] = card
    return cards


def _replica(old: list[bytes], rules: list[bytes]) -> list[bytes]:
    """= copies a field, == copies all the rest, and *x adds x."""
    fields: list[bytes] = []
    for i, (rule, field) in enumerate(zip(rules, old + [b""] * len(rules), strict=False)):
        if rule == b"==":
            return fields + old[i:]
        if rule.startswith(b"*"):
            total = reals([field, rule.strip(b"*()")]).sum()
            fields.append(b"%a" % float(total) if b"." in field + rule else b"%.0f" % total)
        else:
            fields.append(field if rule == b"=" else rule)
    return fields


def cards_of(text: bytes, wanted: Container[bytes]) -> Iterator[Card]:
    """Those ``wanted`` have their replications spelt out. The title =n repeats the last one."""
    previous = Card(b"", [], "")
    rules: list[bytes] = []
    total = 0
    for card in _joined(text):
        title = previous.title if card.title.startswith(b"=") else card.title
        marks = b"".join(card.fields)
        if title not in wanted or not (title != card.title or b"=" in marks or b"*" in marks):
            previous = Card(title, card.fields, card.collector)
            yield previous
            continue
        repeats = re.fullmatch(rb"=\s*\(?(\d+)\)?", card.title)
        if card.title == b"==":
            rules = [b"=="]
        elif marks or not repeats:
            rules = card.fields
        count = int(repeats[1]) if repeats else 1
        total += count
        check_unpacked(total, len(text))
        for _ in range(count):
            previous = Card(title, _replica(previous.fields, rules), card.collector)
            yield previous
