"""The label files of Audacity, Raven, Kaleidoscope, Sonic Visualiser and DCASE's few-shot task."""

import re
from bisect import bisect_right
from dataclasses import replace
from xml.etree import ElementTree

from pulse.audio.folders import has_media_suffix
from pulse.errors import PulseError
from pulse.io.text import parse_number
from pulse.labels.agreement import agreed
from pulse.labels.content import (
    SAMPLES,
    Event,
    LabelFile,
    Labels,
    Meaning,
    classed_event,
    parse_time,
    read_time,
    unit_named,
)
from pulse.labels.generic_formats import DURATION_HINT, find_roles, is_header
from pulse.labels.roles import LABEL, Roles, file_column, label_column
from pulse.labels.sheets import SEARCHED_ROWS, Row, Sheet, with_header
from pulse.labels.tables import read_events

_AUDACITY_COLUMNS = ["start", "end", "label"]


def read_audacity(file: LabelFile) -> Labels | None:
    """Audacity's label track: start, end and text, with tabs or spaces. BirdNET adds a score."""
    rows = [
        (where, line)
        for where, line in file.rows
        # A backslash starts the frequencies of the row above.
        if not line.lstrip(' "').startswith("\\") and not _is_comment(line)
    ]
    firsts = (_fields(line) for _, line in rows[:SEARCHED_ROWS])
    timed = [fields for fields in firsts if _are_times(fields[:2])]
    names_files = any(has_media_suffix(cell) for fields in timed for cell in fields[3:])
    if not timed or names_files or any(map(_has_other_numbers, timed)):
        return None
    if _is_title(rows[0][1]):
        del rows[0]
    columns = [*_AUDACITY_COLUMNS, *(f"column {number}" for number in range(4, 20))]
    cells = [Row(where, dict(zip(columns, _fields(line), strict=False))) for where, line in rows]
    titles = {name: name for name in _AUDACITY_COLUMNS}
    sheet = Sheet(file, str(file.path), _AUDACITY_COLUMNS, titles, {}, cells)
    return read_events(sheet, Roles("start", "end", label="label"), hint=DURATION_HINT)


def _fields(line: str) -> list[str]:
    if "\t" in line.strip():
        # Audacity quotes nothing, but a spreadsheet does, and may then keep a tab in a cell.
        texts = re.findall(r'(?:^|\t)( *"[^"]*" *(?=\t|$)|[^\t]*)', f" {line.rstrip()}")
        cells = [re.sub(r'^"(.*)"$', r"\1", text.strip()) for text in texts]
        return cells[1:] if not cells[0] and _are_times(cells[1:3]) else cells
    words = line.split(maxsplit=4)
    if len(words) > 3 and unit_named(words[1]) and unit_named(words[3]):
        return [" ".join(words[:2]), " ".join(words[2:4]), *words[4:]]
    return line.split(maxsplit=2)


def _is_comment(line: str) -> bool:
    """A spreadsheet's error, such as #DIV/0!, is none."""
    return line.startswith("#") and not re.match(r"#[A-Z#][^\s]*\s+[\d#]", line)


def _are_times(fields: list[str]) -> bool:
    return len(fields) == 2 and all(parse_time(text) is not None for text in fields)


def _has_other_numbers(fields: list[str]) -> bool:
    """Then the second column may be no end: Sonic Visualiser has time, value, duration, label."""
    if len(fields) < 3 or parse_number(fields[2]) is None:
        return False
    return len(fields) > 3 or not fields[2].lstrip("-").isdigit()


def _is_title(line: str) -> bool:
    """A first row with one bad time is an error, not a title."""
    if "\t" in line.rstrip():
        return all(parse_time(cell) is None for cell in _fields(line)) and line[0] != "#"
    return not re.match(r"\s*[\d.,-]+\s+[\d.,-]", line) and not _are_times(_fields(line)[:2])


_RAVEN_COLUMNS = {"selection", "view", "beginfile", "beginpath", "fileoffset"}
_TOLERANCE_SECONDS = 0.01


def read_raven(file: LabelFile) -> Labels | None:
    """Raven's selection tables, which BirdNET writes too.

    In a table of several files the times run on across them, and `File Offset (s)` is the start
    within the first file of a selection.
    """
    sheet = with_header(
        file, lambda n: "begintime" in n and n & {"endtime", "deltatime"} and n & _RAVEN_COLUMNS
    )
    if not sheet:
        return None
    roles = agreed(sheet, find_roles(sheet))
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


# A reviewer's word, where there is one, overrules the program's.
_KALEIDOSCOPE_CLASSES = ("manualid", "autoid", "top1match")


def read_kaleidoscope(file: LabelFile) -> Labels | None:
    """Kaleidoscope's id.csv and cluster.csv, and BirdNET's tables in their style."""
    sheet = with_header(file, lambda names: {"infile", "offset", "duration"} <= names)
    if not sheet:
        return None
    present = [name for name in _KALEIDOSCOPE_CLASSES if name in sheet.columns]
    classes = [] if file.label_column else present
    label = classes[0] if classes else label_column(sheet, "offset", "duration")
    roles = Roles("offset", None, "duration", "infile", ("indir", "folder"), label)

    def adjust(row: Row, event: Event) -> list[Event]:
        if event.label or not (name := next(filter(None, (row[c] for c in classes)), None)):
            return [event]
        return [replace(classed_event(event.start, event.end, name), target_in=event.target_in)]

    labels = read_events(sheet, roles, adjust)
    fallbacks = "".join(f" or {sheet.titles[name]}" for name in classes[1:])
    return replace(labels, columns=labels.columns + fallbacks)


_LAYER_COLUMNS = {"time", "frame", "value", "duration", "level", "label", ""}


def read_sonic_visualiser(file: LabelFile) -> Labels | None:
    """Sonic Visualiser's layers of regions or instants, as CSV with a header, or as .svl."""
    if any("<sv>" in line for _, line in file.rows[:5]):
        return _read_layer(file) if file.is_whole else Labels()
    sheet = with_header(file, _is_layer_header)
    if not sheet:
        return None
    start, duration = sheet.first(["time"]) or "frame", sheet.first(["duration"])
    if start == "frame":
        sheet.units |= {"frame": SAMPLES, "duration": SAMPLES}
    recording = file_column(sheet)
    label = label_column(sheet, start, duration, recording)
    return read_events(sheet, Roles(start, None, duration, recording, label=label))


def _is_layer_header(names: set[str]) -> bool:
    # Beside a date, a time is the time of day.
    if not names & {"time", "frame"} or "date" in names or is_header(names):
        return False
    return "duration" in names or ("label" in names and names <= _LAYER_COLUMNS)


def _read_layer(file: LabelFile) -> Labels:
    try:
        root = ElementTree.fromstring("\n".join(file.lines).strip())
    except ElementTree.ParseError as error:
        raise PulseError(f"{file.path}: {error}; export the layer again") from error
    where, labels = str(file.path), Labels({None: []})
    rates = {model.get("dataset"): model.get("sampleRate", "") for model in root.iter("model")}
    for dataset in root.iter("dataset"):
        if not (rate := read_time(rates.get(dataset.get("id")) or "0", where)):
            raise PulseError(f"{where}: a layer has no sample rate; export it again")
        for point in dataset.iter("point"):
            start = read_time(point.get("frame", ""), where) / rate
            end = start + read_time(point.get("duration", "0"), where) / rate
            labels.add(None, classed_event(start, end, point.get("label", "")), where)
    return labels


_MARKS = {"POS", "NEG", "UNK"}


def _holds_marks(column: str, values: list[str]) -> bool:
    """One mistyped cell must not hide a class, nor one NEG a column of species."""
    least = len(values) if column in LABEL else len(values) / 2
    return sum(value in _MARKS for value in values) >= max(1, least)


def read_few_shot(file: LabelFile) -> Labels | None:
    """DCASE's few-shot tables: a column for each class, in which a row is POS, NEG or UNK."""
    if not (sheet := with_header(file, is_header)):
        return None
    marks = {name: [value.upper() for value in sheet.values(name)] for name in sheet.columns}
    classes = [name for name, found in marks.items() if _holds_marks(name, found)]
    if not any({"POS", "NEG"} & set(marks[name]) for name in classes):
        return None
    roles = agreed(sheet, find_roles(sheet))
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
        return events or [replace(event, label="NEG", meaning=Meaning.NO_EVENT)]

    labels = read_events(sheet, roles if is_named else replace(roles, label=None), adjust)
    titles = " ".join(sheet.titles[name] for name in classes)
    return replace(labels, columns=f"{labels.columns}, marks={titles}")
