"""The columns in which a reviewer says whether the sound is there, or doubts a row."""

import re

from pulse.io.labels.content import Event, Meaning, classed_event, folded
from pulse.io.labels.sheet import Row

# In these, anything but a yes or a count leaves the row in doubt.
_PRESENCE = "present presence hasbird hascall hasevent hastarget istarget".split()
_DETECTION = ("detected", "detection", "target")
_TRUST = (
    "verified valid validated validation correct confirmed certain sure certainty confidence "
    "status accepted"
).split()
_DOUBT = ("unsure", "uncertain")
VERDICTS = (*_PRESENCE, *_DETECTION, *_TRUST, *_DOUBT)
_NO = re.compile(r"0([.,]0+)?|n|no|f|false|neg(ative)?|absent|rejected|incorrect|invalid|wrong|fp")
_YES = re.compile(r"1([.,]0+)?|y|yes|t|true|x|pos(itive)?|p|present")


def answer(cell: str) -> bool | None:
    value = folded(cell)
    return True if _YES.fullmatch(value) else False if _NO.fullmatch(value) else None


def judged(row: Row, event: Event, label_column: str | None) -> Event:
    for column in VERDICTS:
        if column not in row.cells or column == label_column:
            continue
        value, said = row[column], answer(row[column])
        if column in (*_PRESENCE, *_DETECTION) and said is False:
            return Event(0, 0, f"not {event.label or 'present'}", Meaning.NO_EVENT)
        is_open = column in _PRESENCE and value and not (said or value.isdigit())
        doubts = is_open or said is (column in _DOUBT)
        if doubts or classed_event(0, 0, value).meaning is Meaning.UNSURE:
            return Event(0, 0, f"{event.label}?", Meaning.UNSURE)
    return event
