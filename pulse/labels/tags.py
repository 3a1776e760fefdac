"""Tables of tags, which say what classes a file holds and not when.

A tag is an event that lasts the `WHOLE` of its recording.
"""

import logging
import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

from pulse.audio.folders import has_media_suffix
from pulse.errors import PulseError, some
from pulse.labels.content import (
    WHOLE,
    Event,
    LabelFile,
    Labels,
    Meaning,
    classed_event,
    classes_in,
    folded,
    parse_time,
    tag_event,
)
from pulse.labels.generic_formats import kinds_of, named_columns
from pulse.labels.roles import (
    END,
    FILE,
    LABEL,
    NOT_LABEL,
    NOTES,
    OTHER_NAMES,
    START,
    Roles,
    column_naming_target,
    file_column,
    folder_columns,
    label_column,
    names_stems,
    recording_of,
)
from pulse.labels.sheets import (
    DELIMITERS,
    SEARCHED_ROWS,
    Row,
    Sheet,
    cells_of,
    is_total,
    line_number,
    name_and_unit,
    sheet_below,
)
from pulse.labels.splits import FOLD, SPLIT_COLUMNS
from pulse.labels.verdicts import SIGHTINGS, VERDICTS, answer, judged, verdict_columns

logger = logging.getLogger(__name__)
_FILE_TITLES = (*FILE, "itemid", "clip", "clipid", "clipname", "utt", "uttid")
_CLASS = re.compile(
    r"(primary|secondary|other|background|event|positive|weak|sound)?"
    r"(labels?|class(es)?|species|tags?|categor(y|ies)|events?)(names?|list)?\d*(#\d+)?"
    r"|birds|also|manualid"
)
# These give the classes of another column again, as numbers, codes or names.
_SYNONYMS = (*OTHER_NAMES, "target", "classid", "labelid", "speciesid", "mids")
_NO_TIME = re.compile(
    r".*(id|fold|rate|year|month|day)|target|take|lat(itude)?|lo?ng?(itude)?|rating|salience"
    r"|channels?|frames|size|sr"
)
_JSON = re.compile(r'\[?\s*\{\s*["\']\w+["\']\s*:')
_NO_TAG = Event(0, WHOLE, "", Meaning.NO_EVENT)


def read_tags(file: LabelFile) -> Labels | None:
    """A table with a row for each file, or for each of a file's tags, and no times."""
    named, is_by_title = named_columns(file)
    if {"start", "end", "duration"} & set(named):
        return None
    is_in_order = bool(named) and not is_by_title
    if not is_in_order and _has_header_of_times(file):
        return None
    if not (sheet := _find_sheet(file, named, is_in_order)):
        return None
    if _names_times(set(sheet.columns)):
        return None
    found = {role: sheet.titled(title) for role, title in named.items()}
    if missing := [named[role] for role, column in found.items() if not column]:
        raise PulseError(f"{sheet.where}: no column '{missing[0]}'; see --columns")
    if not (name := found.get("file") or _file_column(sheet)):
        return None
    _refuse_json(sheet)
    sheet.rows = [row for row in sheet.rows if not _is_total(sheet, row, name)]
    if not named and _may_hold_times(sheet, name):
        return None
    folders = (folder,) if (folder := found.get("folder")) else folder_columns(sheet, name)
    roles = Roles("", file=name, folders=folders)
    chosen = found.get("label") or (label_column(sheet) if file.label_column else None)
    classes, flags = _class_columns(sheet, roles, chosen)
    return _tags_of(sheet, roles, classes, flags) if classes or flags else None


def _is_total(sheet: Sheet, row: Row, file: str) -> bool:
    cells = [row[file]] if row[file] else [*filter(None, row.cells.values())]
    return is_total(sheet.file, cells, False, row is sheet.rows[-1])


def _refuse_json(sheet: Sheet) -> None:
    for row in sheet.rows:
        for column, cell in row.cells.items():
            if _JSON.match(cell) and (_CLASS.fullmatch(column) or "start" in cell):
                raise PulseError(
                    f"{row.where}: the column '{sheet.titles[column]}' holds JSON, as from Label "
                    "Studio, which is not read; write a row for each region: file,start,end,label"
                )


# Find the table.


def _names(cells: list[str]) -> set[str]:
    return {name_and_unit(cell)[0] for cell in cells}


def _names_times(names: set[str]) -> bool:
    # Beside a date, a time is the time of day.
    times = names & {*START, *END, "frame", "seconds", *(() if "date" in names else ["time"])}
    return len(times) > 1 or bool(times and names & {*_FILE_TITLES, *LABEL, "duration"})


def _has_header_of_times(file: LabelFile) -> bool:
    for _, line in file.rows[:SEARCHED_ROWS]:
        rows = [cells_of(line, delimiter) for delimiter in DELIMITERS.strip(" ")]
        if any(_is_recording(file, cell) for cells in rows for cell in cells):
            break
        if any(_names_times(_names(cells)) for cells in rows):
            return True
    return False


def _is_recording(file: LabelFile, cell: str) -> bool:
    is_stem = folded(cell) in file.expected.stems and parse_time(cell) is None
    return is_stem or has_media_suffix(cell)


def _find_sheet(file: LabelFile, named: dict[str, str], is_in_order: bool) -> Sheet | None:
    """The header is the line with a title for the file, or else the line above the first file."""
    titles = {*_FILE_TITLES, name_and_unit(named.get("file", "file"))[0]}
    lines = file.rows[:SEARCHED_ROWS]
    splits = {d: [cells_of(line, d) for _, line in lines] for d in DELIMITERS}
    # A stray tab in one cell must not outrank the header's commas.
    is_titled = {d: any(c[1:] and _names(c) & titles for c in splits[d]) for d in DELIMITERS}
    for delimiter in sorted(DELIMITERS, key=lambda d: d == " " or not is_titled[d]):
        rows = splits[delimiter]
        filed = [n for n, cells in enumerate(rows) if any(_is_recording(file, c) for c in cells)]
        width = max((len(rows[n]) for n in filed), default=0)
        headers = [
            index
            for index, cells in enumerate(rows[: min(filed, default=len(rows))])
            if len(cells) > 1 and _names(cells) & titles
            # Prose may have such a word too.
            if width or named or any(map(_CLASS.fullmatch, _names(cells))) or _is_even(rows[index:])
            if delimiter != " " or (len(cells) == width and index + 1 in filed)
        ]
        if not headers and (width < 2 or 2 * len(filed) <= len(rows) - filed[0]):
            continue
        header = headers[-1] if headers else None
        if header is None and filed[0] and len(rows[filed[0] - 1]) >= width:
            has_suffix = any(map(has_media_suffix, rows[filed[0]]))
            header = filed[0] - 1 if has_suffix or filed[0] == 1 else None
        if header is not None and not is_in_order:
            return sheet_below(file, line_number(lines[header][0]), delimiter, rows[header])
        if header is None and not is_in_order and not _is_bare_list(file, rows, filed, delimiter):
            return None
        after = (
            line_number(lines[filed[0]][0]) - 1 if header is None else line_number(lines[header][0])
        )
        width = max(len(cells_of(line, delimiter)) for _, line in file.rows)
        return sheet_below(file, after, delimiter, [f"column {n + 1}" for n in range(width)])
    return None


def _is_even(rows: list[list[str]]) -> bool:
    return len(rows) > 1 and len(set(map(len, rows))) == 1


def _is_bare_list(file: LabelFile, rows: list[list[str]], filed: list[int], delimiter: str) -> bool:
    """With no header, the rows must be files and words: not times, prose or a wav.scp."""
    cells = [cell for row in rows for cell in row]
    is_prose = delimiter == " " and any(len(rows[n]) > 2 for n in filed)
    return (
        2 * len(filed) > len(rows)
        and not any("nn" in kinds_of(row) for row in rows)
        and all(cell.isdigit() or parse_time(cell) is None for cell in cells)
        and any(sum(_is_recording(file, cell) for cell in rows[n]) == 1 for n in filed)
        and not (is_prose and file.expected.classes.isdisjoint(map(folded, cells)))
    )


def _file_column(sheet: Sheet) -> str | None:
    by_stem = (name for name in sheet.columns if names_stems(sheet, name))
    return file_column(sheet) or sheet.first(_FILE_TITLES) or next(by_stem, None)


def _may_hold_times(sheet: Sheet, file: str) -> bool:
    """Two columns of numbers, under titles that are not known, could be a start and an end."""

    def numbers(name: str) -> list[float]:
        found = [parse_time(cell) for cell in sheet.values(name)]
        if None in found or _NO_TIME.fullmatch(name) or _is_flag(sheet, name):
            return []
        return [value or 0 for value in found]

    if any(folded(title) in sheet.file.expected.classes for title in sheet.titles.values()):
        return False
    is_known = any(map(_CLASS.fullmatch, sheet.columns))
    has_repeats = len(set(sheet.values(file))) < len(sheet.rows)
    return any(
        has_repeats or not is_known or all(a < b for a, b in zip(first, second, strict=False))
        for first, second in pairwise(map(numbers, sheet.columns))
        if first and second
    )


# Find its classes.


def _is_flag(sheet: Sheet, name: str) -> bool:
    """A column for one class, which says yes or no."""
    if folded(sheet.titles[name]) in sheet.file.expected.classes:
        return True
    answers = {answer(cell) for cell in sheet.values(name)}
    return bool(answers) and None not in answers


def _class_columns(sheet: Sheet, roles: Roles, chosen: str | None) -> tuple[list[str], list[str]]:
    """The columns that list classes, and those that are titled with one."""
    targets = sheet.file.expected.classes
    if chosen:
        is_flag = chosen not in LABEL and _is_flag(sheet, chosen)
        return ([], [chosen]) if is_flag else ([chosen], [])
    taken = (roles.file, *FILE, *SPLIT_COLUMNS, FOLD)
    free = [name for name in sheet.columns if name not in taken]

    def is_worded(name: str) -> bool:
        return any(parse_time(cell) is None for cell in sheet.values(name))

    def is_answered(name: str) -> bool:
        return any(answer(cell) is not None for cell in sheet.values(name))

    def has_target(name: str) -> bool:
        items = (folded(item) for cell in set(sheet.values(name)) for item in classes_in(cell))
        return bool(targets) and is_worded(name) and not targets.isdisjoint(items)

    asked = [name for name in free if folded(sheet.titles[name]) in targets]
    classes = [name for name in free if _CLASS.fullmatch(name) and name not in asked]
    classes.sort(key=lambda name: not is_worded(name))
    classes = classes or [name for name in OTHER_NAMES if name in free][:1]
    others = [name for name in free if name not in classes and not NOT_LABEL.fullmatch(name)]
    flags = [
        name
        for name in others
        if name not in NOTES
        # Counts or a stray cell must not hide a class, or its files would be noise.
        if _is_flag(sheet, name) or (is_answered(name) and not _NO_TIME.fullmatch(name))
        if name not in VERDICTS or name in SIGHTINGS
    ]
    flags = asked if classes else flags
    others = [name for name in others if name not in (*flags, *NOTES)]
    # A row's further classes may run on into columns with no title.
    untitled = [name for name in others if re.fullmatch(r"#\d+|column\d+", name)]
    classes += [
        name
        for name in others
        if not (classes and name in _SYNONYMS)
        if has_target(name) or (name in untitled and is_worded(name))
    ]
    if not classes and not flags:
        # Any other column could hold notes, and its empty cells would make files noise.
        usual = [name for name in (*_SYNONYMS, "annotation", "calltype") if name in others]
        is_alone = len(free) == 1 and (untitled or any(map(is_worded, others)))
        classes = usual[:1] or (others if is_alone else [])
    return classes, flags


def _synonyms(sheet: Sheet, classes: list[str]) -> dict[str, set[str]]:
    """So that a target given by its common name is found among another file's codes."""
    found = defaultdict(set)
    columns = [name for name in _SYNONYMS if name in sheet.columns and name not in classes]
    for row in sheet.rows if classes and not sheet.file.label_column else ():
        tags = classes_in(row[classes[0]])
        for names in (classes_in(row[column]) for column in columns):
            for tag, name in zip(tags, names, strict=True) if len(tags) == len(names) else ():
                found[tag].add(name)
    return found


def _tags_of(sheet: Sheet, roles: Roles, classes: list[str], flags: list[str]) -> Labels:
    file, synonyms = sheet.file, _synonyms(sheet, classes)
    known = {tag for name in classes for row in sheet.rows for tag in classes_in(row[name])}
    events = {tag: tag_event(tag, sorted(synonyms.get(tag, ()))) for tag in known}
    # Where a column has no "no", an empty cell is one.
    has_no = {name for name in flags if False in map(answer, sheet.values(name))}
    verdicts = [name for name in verdict_columns(sheet) if name not in (*classes, *flags)]
    if all(len(names) == 1 for names in synonyms.values()):
        verdicts = [name for name in verdicts if name != "target"]  # It numbers the classes.
    titles = " ".join(sheet.titles[name] or name for name in (*classes, *flags))
    labels = Labels(
        form="table of tags", columns=f"file={sheet.titles[roles.file or '']}, tags={titles}"
    )
    for row in sheet.rows:
        tags = [tag for name in classes for tag in classes_in(row[name])]
        # Spaces part classes only if each word is one elsewhere.
        tags = [w for tag in tags for w in (tag.split() if known >= {*tag.split()} else [tag])]
        found = [events[tag] for tag in dict.fromkeys(tags)]
        found += [e for name in flags for e in _flagged(sheet, row, name, name in has_no)]
        if not found and any(answer(row[name]) for name in verdicts if name in SIGHTINGS):
            found = [Event(0, WHOLE, "")]
        found = [replace(judged(row, e, verdicts), end=WHOLE) for e in found or [_NO_TAG]]
        is_wanted = any(file.expected.classes & event.names for event in found)
        taken = (roles.file, *roles.folders, *classes, *flags)
        if not is_wanted and (column := column_naming_target(sheet, row, taken)):
            found.append(replace(_NO_TAG, target_in=column))
        recording = recording_of(sheet, row, roles)
        labels.events.setdefault(recording, []).extend(found)
        labels.rows.setdefault(recording, []).append(row.cells)
    if file.is_whole and not (file.expected.classes or file.label_column or file.columns):
        _warn_of_unread_words(sheet, labels, classes)
    return labels


def _warn_of_unread_words(sheet: Sheet, labels: Labels, classes: list[str]) -> None:
    untagged = [name for name, own in labels.events.items() if set(own) == {_NO_TAG}]
    for column in (c for c in (*LABEL, *NOTES, "sound", "description") if c not in classes):
        if names := [
            n for n in untagged if any(classes_in(r.get(column, "")) for r in labels.rows[n])
        ]:
            logger.warning(
                "%s: %s: no tag, so taken for noise, but the column '%s' is not empty; if it "
                "holds the classes, name it with --label-column",
                *(sheet.file.path, some(names), sheet.titles[column]),
            )


def _flagged(sheet: Sheet, row: Row, column: str, has_no: bool) -> list[Event]:
    cell, title = row[column], sheet.titles[column]
    if answer(cell) is False or not (cell or has_no):
        return []
    if answer(cell) or (parse_time(cell) or 0) >= 1:
        return [classed_event(0, WHOLE, title)]
    return [Event(0, WHOLE, f"{title}?", Meaning.UNSURE)]
