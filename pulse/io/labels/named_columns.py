"""Any table, with the roles that `--columns` gives: in order, or as `role=title`."""

from dataclasses import replace

from pulse.errors import PulseError, did_you_mean
from pulse.io.folders import has_media_suffix
from pulse.io.labels.content import LabelFile, Labels
from pulse.io.labels.headed_table import find_roles, is_header
from pulse.io.labels.roles import Roles, label_column, read_events
from pulse.io.labels.sheet import (
    DELIMITERS,
    SEARCHED_ROWS,
    Sheet,
    cells_of,
    line_number,
    name_and_unit,
    sheet_below,
    with_header,
)
from pulse.io.labels.times import parse_time

_ROLES = ("start", "end", "duration", "file", "folder", "label")
_SYNONYMS = {
    "onset": "start",
    "begin": "start",
    "offset": "end",
    "filename": "file",
    "class": "label",
}
_SKIPPED = ("", "skip", "value")


def read(file: LabelFile) -> Labels | None:
    if not file.columns:
        return None
    entries = [entry.partition("=") for entry in file.columns.split(",")]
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
    sheet = _by_title(file, titles) if entries[0][1] else _in_order(file, titles, len(entries))
    if not sheet:
        return None
    found = {role: sheet.titled(title) for role, title in titles.items()}
    sheet.units |= {found[role] or "": unit for role, unit in units.items() if unit}
    return read_events(sheet, _roles(sheet, found))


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
        raise PulseError(f"--columns {file.columns}: name the start too")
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


def _roles(sheet: Sheet, found: dict[str, str | None]) -> Roles:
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
