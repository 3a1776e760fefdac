"""Label tables of no particular program, with columns told by title, content or `--columns`."""

import re
from collections import Counter
from dataclasses import replace

from pulse.audio.folders import has_media_suffix
from pulse.errors import PulseError, did_you_mean
from pulse.labels.agreement import agreed
from pulse.labels.content import Event, LabelFile, Labels, Meaning, NotLabels, folded, parse_time
from pulse.labels.roles import (
    END,
    LABEL,
    NOT_LABEL,
    NOTES,
    START,
    Roles,
    file_column,
    folder_columns,
    label_column,
    names_stems,
)
from pulse.labels.sheets import (
    DELIMITERS,
    SEARCHED_ROWS,
    Row,
    Sheet,
    cells_of,
    line_number,
    name_and_unit,
    sheet_below,
    with_header,
)
from pulse.labels.tables import read_events
from pulse.labels.verdicts import VERDICTS, answer

# Column names, best first.
_DURATION = ("duration", "dur", "deltatime", "length")


def is_header(names: set[str]) -> bool:
    if names.intersection(START):
        return bool(names & {*END, *_DURATION})
    return {"offset", "duration"} <= names


def read_headed_table(file: LabelFile) -> Labels | None:
    """Any table whose header names a start, and an end or a duration: DCASE's and BirdNET's too."""
    sheet = with_header(file, is_header)
    return read_events(sheet, agreed(sheet, find_roles(sheet))) if sheet else None


def find_roles(sheet: Sheet) -> Roles:
    start = sheet.first(START) or "offset"
    ends = ["offset", *END] if start == "onset" else [name for name in END if name != start]
    end, file = sheet.first(ends), file_column(sheet)
    duration = None if end else sheet.first(_DURATION)
    folders = folder_columns(sheet, file)
    label = label_column(sheet, start, end, duration, file, *folders)
    return Roles(start, end, duration, file, folders, label)


DURATION_HINT = (
    " or, if that is a duration in a table with no header, pass '--columns start,duration,label'"
)
# A letter a cell: f for a file, n for a number, t for text. Two more numbers are frequencies.
_LAYOUT = re.compile(r"(ft?)?nn(?:(?P<band>nn)t|t[tn]*|(?P<numeral>n))?")
_LOWEST_TOP_HZ = 20


def read_headless_table(file: LabelFile) -> Labels | None:
    """A table with no header. It is read only where its cells show which column is which."""
    for delimiter in DELIMITERS:
        rows = [(where, cells_of(line, delimiter)) for where, line in file.rows[:SEARCHED_ROWS]]
        timed = [(where, cells) for where, cells in rows if "nn" in kinds_of(cells)]
        if 2 * len(timed) >= len(rows) or any(
            kinds_of(cells).startswith("f") for _, cells in timed
        ):
            break
    else:
        return None
    kinds = Counter(kinds_of(cells) for _, cells in timed)
    layout = max(kinds, key=lambda text: (len(text), kinds[text]))
    first = kinds_of(rows[0][1])
    has_title = set(first) == {"t"}
    after = line_number(rows[0][0]) if has_title else 0
    width = max(len(cells_of(line, delimiter)) for _, line in file.rows)
    sheet = sheet_below(file, after, delimiter, [f"column {n + 1}" for n in range(width)])
    has_unknown_header = has_title and len(first) >= len(layout)
    if has_unknown_header or not (roles := _roles_by_layout(sheet, layout, delimiter)):
        raise NotLabels(
            f"{timed[0][0]}: no known header says which column is the start, and which the end or "
            "the duration; name them in order, as in '--columns start,-,duration,label', or "
            "'--columns file,-,label' if there are no times"
        )
    return read_events(sheet, roles, hint=DURATION_HINT)


def kinds_of(cells: list[str]) -> str:
    letters = (
        "f" if has_media_suffix(cell) else "t" if parse_time(cell) is None else "n"
        for cell in cells
    )
    filled = max((number for number, cell in enumerate(cells, 1) if cell), default=0)
    return "".join(letters)[:filled]


def _roles_by_difference(sheet: Sheet, layout: str) -> Roles | None:
    """ELAN gives tier, participant, start, end, duration and text, each time in any notations."""
    if not (match := re.fullmatch(r"(t*)((?:nnn)+)(t?)(f*)", layout)):
        return None
    times = sheet.columns[match.start(2) : match.end(2) : len(match[2]) // 3]
    for row in sheet.rows:
        start, end, duration = (parse_time(row[name]) for name in times)
        if start is None or end is None or duration is None or abs(end - start - duration) > 0.002:
            return None
    label = sheet.columns[match.start(3) if match[3] else 0] if match[1] or match[3] else None
    file = sheet.columns[match.end() - 1] if match[4] else None
    if not file and match[1] and names_stems(sheet, sheet.columns[0]):
        file = sheet.columns[0]
    return Roles(times[0], times[1], file=file, label=None if label == file else label)


def _roles_by_layout(sheet: Sheet, layout: str, delimiter: str) -> Roles | None:
    if roles := _roles_by_difference(sheet, layout):
        return roles
    if layout.startswith("tnnt") and names_stems(sheet, sheet.columns[0]):
        layout = f"f{layout[1:]}"
    if not (match := _LAYOUT.fullmatch(layout.removesuffix("f") if layout[0] == "n" else layout)):
        return None
    start, end, *rest = sheet.columns[layout.index("n") : match.end()]
    # The same end in every row is a duration.
    if len(set(sheet.values(end))) == 1 < len(set(sheet.values(start))):
        return None
    # Whole numbers between commas may be the halves of decimals.
    is_whole = delimiter == "," and all(map(str.isdigit, sheet.values(start) + sheet.values(end)))
    if match["numeral"] and (is_whole or not all(map(str.isdigit, sheet.values(rest[0])))):
        return None
    if match["band"]:
        bands = [[parse_time(row[name]) or 0 for name in rest[:2]] for row in sheet.rows]
        if is_whole or any(high <= max(low, _LOWEST_TOP_HZ) for low, high in bands):
            return None
        rest = rest[2:]
    file = sheet.columns[layout.index("f")] if "f" in layout else None
    texts = [*rest, *sheet.columns[1 : layout.index("n")]]
    return Roles(start, end, file=file, label=texts[0] if texts else None)


_ROLES = ("start", "end", "duration", "file", "folder", "label")
_SYNONYMS = {
    "onset": "start",
    "begin": "start",
    "offset": "end",
    "filename": "file",
    "class": "label",
}
_SKIPPED = ("", "skip", "value")


def named_columns(file: LabelFile) -> tuple[dict[str, str], bool]:
    """The title that `--columns` gives each role, and whether it does so as `role=title`."""
    return (_parse_columns(file)[0], "=" in file.columns) if file.columns else ({}, False)


def _parse_columns(file: LabelFile) -> tuple[dict[str, str], dict[str, str | None]]:
    entries = [entry.partition("=") for entry in (file.columns or "").split(",")]
    if len({sign for _, sign, _ in entries}) > 1:
        raise PulseError(f"--columns {file.columns}: give every role a title with '=', or none")
    titles, units = {}, {}
    for number, (text, _, title) in enumerate(entries, 1):
        role, unit = name_and_unit(text)
        role = _SYNONYMS.get(role, role)
        if role in titles or role not in (*_ROLES, *_SKIPPED):
            raise PulseError(
                f"--columns: '{text}' is not one of {', '.join(_ROLES)} and -, or comes twice"
                + did_you_mean(role, set(_ROLES) - {role})
            )
        if role in _ROLES:
            titles[role], units[role] = title.strip() or f"column {number}", unit
    return titles, units


def read_named_columns(file: LabelFile) -> Labels | None:
    """Any table, with the roles that `--columns` gives: in order, or as `role=title`."""
    if not file.columns:
        return None
    (titles, units), count = _parse_columns(file), file.columns.count(",") + 1
    sheet = _by_title(file, titles) if "=" in file.columns else _in_order(file, titles, count)
    if not sheet:
        return None
    found = {role: sheet.titled(title) for role, title in titles.items()}
    sheet.units |= {found[role] or "": unit for role, unit in units.items() if unit}
    return read_events(sheet, _named_roles(sheet, found))


def _by_title(file: LabelFile, titles: dict[str, str]) -> Sheet | None:
    wanted = {name_and_unit(title)[0] for title in titles.values()}
    sheet = with_header(file, lambda names: wanted <= names)
    other = sheet or with_header(file, lambda n: is_header(n) or len(n & wanted) > 1)
    if not sheet and other and other.rows:
        missing = next(title for title in titles.values() if not other.titled(title))
        raise PulseError(f"{other.where}: no column '{missing}'; see --columns")
    return sheet


def _in_order(file: LabelFile, titles: dict[str, str], count: int) -> Sheet | None:
    places = [int(titles[role].split()[1]) - 1 for role in _ROLES[:3] if role in titles]
    if "start" not in titles:
        if "file" in titles and not places:
            raise NotLabels(f"{file.path}: has no rows that fit '--columns {file.columns}'")
        raise PulseError(f"--columns {file.columns}: name the start too, or the file for tags")
    rows = file.rows[:SEARCHED_ROWS]

    def times(line: str, delimiter: str) -> list[bool]:
        cells = [*cells_of(line, delimiter), *[""] * count]
        return [parse_time(cells[place]) is not None for place in places]

    delimiter = max(DELIMITERS, key=lambda d: sum(all(times(line, d)) for _, line in rows))
    if not any(all(times(line, delimiter)) for _, line in rows):
        return None
    # Above the first row with a time or a file in it lie a title, a header or units.
    first = next(
        where
        for where, line in rows
        if any(times(line, delimiter))
        or ("file" in titles and any(map(has_media_suffix, cells_of(line, delimiter))))
    )
    width = max(count, *(len(cells_of(line, delimiter)) for _, line in file.rows))
    names = [f"column {number + 1}" for number in range(width)]
    return sheet_below(file, line_number(first) - 1, delimiter, names)


def _named_roles(sheet: Sheet, found: dict[str, str | None]) -> Roles:
    """What the user does not name is sought in the header, as in any table."""
    is_headless = sheet.columns[0] == "column1"
    roles = Roles("") if is_headless else find_roles(sheet)
    if "end" in found or "duration" in found:
        roles = replace(roles, end=found.get("end"), duration=found.get("duration"))
    start, file = found.get("start") or roles.start, found.get("file") or roles.file
    if start not in sheet.columns:
        raise PulseError(f"{sheet.where}: no column is known to be the start; name it in --columns")
    if roles.end == start:
        roles = replace(roles, end=None, duration=sheet.first(["duration"]))
    label = found.get("label")
    if not label and not is_headless:
        label = label_column(sheet, *found.values())
    folders = (folder,) if (folder := found.get("folder")) else roles.folders
    return replace(roles, start=start, file=file, folders=folders, label=label)


def read_one_hot(file: LabelFile) -> Labels | None:
    """Tables of clips with a column for each class, in which a row is 1 or 0, or true or false."""
    if not (sheet := with_header(file, is_header)):
        return None
    roles = find_roles(sheet)
    classes = [name for name in sheet.columns if _is_class(sheet, name, roles)]
    if file.label_column:
        classes = [name for name in classes if name == roles.label]
    if not classes or roles.label not in (None, *classes, *NOTES):
        return None
    is_asked_for = file.label_column or any(
        folded(sheet.titles[name]) in file.expected.classes for name in classes
    )

    def adjust(row: Row, event: Event) -> list[Event]:
        answers = {sheet.titles[name]: answer(row[name]) for name in classes}
        events = [replace(event, label=title) for title, is_in in answers.items() if is_in]
        if None in answers.values():
            events.append(Event(event.start, event.end, "unanswered", Meaning.UNSURE))
        return events or [replace(event, label="none", meaning=Meaning.NO_EVENT)]

    roles = agreed(sheet, replace(roles, label=None))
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
    is_other = name in (*LABEL, *VERDICTS, *NOTES) or NOT_LABEL.fullmatch(name) or name[0] == "#"
    return not (is_taken or is_other) and None not in map(answer, sheet.values(name))
