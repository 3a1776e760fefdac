"""Raven's selection tables, which BirdNET writes too.

In a table of several files the times run on across them, and `File Offset (s)` is the start within
the first file of a selection.
"""

import re
from bisect import bisect_right
from dataclasses import replace

from pulse.errors import PulseError
from pulse.io.labels.content import Event, LabelFile, Labels
from pulse.io.labels.headed_table import find_roles
from pulse.io.labels.roles import read_events
from pulse.io.labels.sheet import Row, Sheet, with_header
from pulse.io.labels.times import parse_time, read_time

_OWN_COLUMNS = {"selection", "view", "beginfile", "beginpath", "fileoffset"}
_TOLERANCE_SECONDS = 0.01


def read(file: LabelFile) -> Labels | None:
    sheet = with_header(
        file, lambda n: "begintime" in n and n & {"endtime", "deltatime"} and n & _OWN_COLUMNS
    )
    if not sheet:
        return None
    roles = find_roles(sheet)
    if len(sheet.values("beginpath")) >= max(1, len(sheet.values("beginfile"))):
        roles = replace(roles, file="beginpath")
    has_offsets = roles.file is not None and "fileoffset" in sheet.columns
    is_sequence = roles.file in ("beginfile", "beginpath")
    if is_sequence and not has_offsets and len(set(sheet.values(roles.file or ""))) > 1:
        raise PulseError(
            f"{file.path}: the times run on across several files; in Raven, add the measurement "
            "'File Offset (s)' and save the table again"
        )
    starts = _file_starts(sheet, roles.file) if has_offsets else []
    seen = set()

    def adjust(row: Row, event: Event) -> list[Event]:
        # A selection is repeated for each view.
        if (key := (row["selection"] or row.where, row[roles.file], event)) in seen:
            return []
        seen.add(key)
        last = _last_file(row, roles.file, event, starts)
        event = replace(event, runs_into=last, may_run_on=not (last or _is_birdnets(sheet)))
        if not has_offsets:
            return [event]
        offset = read_time(row["fileoffset"], row.where)
        return [replace(event, start=offset, end=round(offset + event.end - event.start, 6))]

    return read_events(sheet, roles, adjust)


def _is_birdnets(sheet: Sheet) -> bool:
    """BirdNET scores each file alone, even where its last window outlasts the file."""
    return "confidence" in sheet.columns


def _file_starts(sheet: Sheet, column: str | None) -> list[tuple[float, str]]:
    """When each file starts, on the table's clock; nothing if each has a clock of its own."""
    starts = {}
    for row in sheet.rows:
        begin, offset = parse_time(row["begintime"]), parse_time(row["fileoffset"])
        if begin is not None and offset is not None:
            starts[row[column]] = round(begin - offset, 2)
    if _is_birdnets(sheet) or len(set(starts.values())) < len(starts):
        return []
    return sorted((start, name) for name, start in starts.items())


def _last_file(
    row: Row, column: str | None, event: Event, starts: list[tuple[float, str]]
) -> str | None:
    first, last = row[column], row["endpath"] or row["endfile"]
    if not last:
        earlier = bisect_right(starts, (event.end - _TOLERANCE_SECONDS, ""))
        last = starts[earlier - 1][1] if earlier and starts[earlier - 1][0] > event.start else first
    if not re.search(r"[/\\]", last):
        last = re.sub(r"[^/\\]*$", "", first) + last
    is_same = last == first or re.split(r"[/\\]", last)[-1] == first
    return last if first and not is_same else None
