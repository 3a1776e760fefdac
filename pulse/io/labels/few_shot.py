"""DCASE's few-shot tables: a column for each class, in which a row is POS, NEG or UNK."""

from dataclasses import replace

from pulse.io.labels.content import Event, LabelFile, Labels, Meaning
from pulse.io.labels.headed_table import find_roles, is_header
from pulse.io.labels.roles import LABEL, read_events
from pulse.io.labels.sheet import Row, with_header

_MARKS = {"POS", "NEG", "UNK"}


def _holds_marks(column: str, values: list[str]) -> bool:
    """One mistyped cell must not hide a class, nor one NEG a column of species."""
    least = len(values) if column in LABEL else len(values) / 2
    return sum(value in _MARKS for value in values) >= max(1, least)


def read(file: LabelFile) -> Labels | None:
    if not (sheet := with_header(file, is_header)):
        return None
    marks = {name: [value.upper() for value in sheet.values(name)] for name in sheet.columns}
    classes = [name for name, found in marks.items() if _holds_marks(name, found)]
    if not any({"POS", "NEG"} & set(marks[name]) for name in classes):
        return None
    roles = find_roles(sheet)
    if file.label_column and roles.label in classes:
        classes = [roles.label]
    # Such a column judges the class that another column names.
    is_named = roles.label is not None and roles.label not in classes and len(classes) == 1

    def adjust(row: Row, event: Event) -> list[Event]:
        found = {name: row[name].upper() for name in classes}
        events = []
        for name in (name for name in classes if found[name] == "POS"):
            # The evaluation sets call their one class Q, which says nothing of what it is.
            label = event.label if is_named else "" if name == "q" else sheet.titles[name]
            events.append(Event(event.start, event.end, label, aliases=("POS", sheet.titles[name])))
        if set(found.values()) - {"POS", "NEG"}:
            events.append(Event(event.start, event.end, "UNK", Meaning.UNSURE))
        return events or [Event(event.start, event.end, "NEG", Meaning.NO_EVENT)]

    labels = read_events(sheet, roles if is_named else replace(roles, label=None), adjust)
    titles = " ".join(sheet.titles[name] for name in classes)
    return replace(labels, columns=f"{labels.columns}, marks={titles}")
