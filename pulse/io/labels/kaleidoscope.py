"""Kaleidoscope's id.csv and cluster.csv, and BirdNET's tables in their style."""

from dataclasses import replace

from pulse.io.labels.content import Event, LabelFile, Labels, classed_event
from pulse.io.labels.roles import Roles, label_column, read_events
from pulse.io.labels.sheet import Row, with_header

# A reviewer's word, where there is one, overrules the program's.
_CLASSES = ("manualid", "autoid", "top1match")


def read(file: LabelFile) -> Labels | None:
    sheet = with_header(file, lambda names: {"infile", "offset", "duration"} <= names)
    if not sheet:
        return None
    classes = [] if file.label_column else [name for name in _CLASSES if name in sheet.columns]
    label = classes[0] if classes else label_column(sheet, "offset", "duration")
    roles = Roles("offset", None, "duration", "infile", ("indir", "folder"), label)

    def adjust(row: Row, event: Event) -> list[Event]:
        if event.label or not (name := next(filter(None, (row[c] for c in classes)), None)):
            return [event]
        return [classed_event(event.start, event.end, name)]

    labels = read_events(sheet, roles, adjust)
    fallbacks = "".join(f" or {sheet.titles[name]}" for name in classes[1:])
    return replace(labels, columns=labels.columns + fallbacks)
