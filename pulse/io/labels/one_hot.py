"""Tables of clips with a column for each class, in which a row is 1 or 0, or true or false."""

from dataclasses import replace

from pulse.io.labels.content import Event, LabelFile, Labels, Meaning, folded
from pulse.io.labels.headed_table import find_roles, is_header
from pulse.io.labels.roles import LABEL, NOT_LABEL, Roles, read_events
from pulse.io.labels.sheet import Row, Sheet, with_header
from pulse.io.labels.verdicts import VERDICTS, answer

_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")


def read(file: LabelFile) -> Labels | None:
    if not (sheet := with_header(file, is_header)):
        return None
    roles = find_roles(sheet)
    classes = [name for name in sheet.columns if _is_class(sheet, name, roles)]
    if file.label_column:
        classes = [name for name in classes if name == roles.label]
    if not classes or roles.label not in (None, *classes, *_NOTES):
        return None
    is_asked_for = file.label_column or any(
        folded(sheet.titles[name]) in file.expected.classes for name in classes
    )

    def adjust(row: Row, event: Event) -> list[Event]:
        answers = {sheet.titles[name]: answer(row[name]) for name in classes}
        events = [replace(event, label=title) for title, is_in in answers.items() if is_in]
        if None in answers.values():
            events.append(Event(event.start, event.end, "unanswered", Meaning.UNSURE))
        return events or [Event(event.start, event.end, "none", Meaning.NO_EVENT)]

    roles = replace(roles, label=None)
    # Beside events, as against clips of one length, such a column may say "faint" or "checked".
    spans = [event for found in read_events(sheet, roles).events.values() for event in found]
    are_clips = len({round(event.end - event.start, 3) for event in spans}) == 1
    answers = {answer(row[name]) for row in sheet.rows for name in classes}
    if not (is_asked_for or (are_clips and {True, False} <= answers)):
        return None
    labels = read_events(sheet, roles, adjust)
    titles = " ".join(sheet.titles[name] for name in classes)
    return replace(labels, columns=f"{labels.columns}, classes={titles}")


def _is_class(sheet: Sheet, name: str, roles: Roles) -> bool:
    is_taken = name != roles.label and name in vars(roles).values()
    is_other = name in (*LABEL, *VERDICTS, *_NOTES) or NOT_LABEL.fullmatch(name) or name[0] == "#"
    return not (is_taken or is_other) and None not in map(answer, sheet.values(name))
