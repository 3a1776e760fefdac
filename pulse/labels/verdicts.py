"""The columns in which a reviewer says whether the sound is there, or doubts a row."""

import re
from collections.abc import Sequence

from pulse.io.text import parse_number
from pulse.labels.content import (
    Event,
    Meaning,
    classed_event,
    folded,
)
from pulse.labels.sheets import Row, Sheet

# In these, anything but a yes or a count leaves the row in doubt.
_PRESENCE = "present presence hasbird hascall hasevent hastarget istarget".split()
_DETECTION = ("detected", "detection", "target")
_TRUST = (
    "verified valid validated validation correct confirmed certain sure certainty confidence "
    "status accepted"
).split()
_DOUBT = ("unsure", "uncertain")
SIGHTINGS = (*_PRESENCE, *_DETECTION)
VERDICTS = (*SIGHTINGS, *_TRUST, *_DOUBT)
_NO = re.compile(r"0([.,]0+)?|n|no|f|false|neg(ative)?|absent|rejected|incorrect|invalid|wrong|fp")
_YES = re.compile(r"1([.,]0+)?|y|yes|t|true|x|pos(itive)?|p|present")


def answer(cell: str) -> bool | None:
    value = folded(cell) if (number := parse_number(cell)) is None else f"{number:g}"
    return True if _YES.fullmatch(value) else False if _NO.fullmatch(value) else None


def verdict_columns(sheet: Sheet) -> list[str]:
    # In ESC-50 and its like, "target" numbers the classes, and 0 is the first.
    numbers_classes = any((parse_number(cell) or 0) > 1 for cell in sheet.values("target"))
    return [n for n in VERDICTS if n in sheet.columns and not (n == "target" and numbers_classes)]


def judged(row: Row, event: Event, verdicts: Sequence[str]) -> Event:
    for column in (name for name in verdicts if name in row.cells):
        value, said = row[column], answer(row[column])
        if column in SIGHTINGS and said is False:
            return Event(0, 0, f"not {event.label or 'present'}", Meaning.NO_EVENT)
        is_open = column in _PRESENCE and value and not (said or value.isdigit())
        doubts = is_open or said is (column in _DOUBT)
        if doubts or classed_event(0, 0, value).meaning is Meaning.UNSURE:
            return Event(0, 0, f"{event.label}?", Meaning.UNSURE)
    return event
