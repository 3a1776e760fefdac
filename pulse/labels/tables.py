"""From the rows and columns of a delimited table to events, given each column's role."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from unicodedata import normalize

from pulse.audio.folders import has_media_suffix
from pulse.errors import PulseError, some
from pulse.labels.content import (
    MISSING,
    SAMPLES,
    UNIT_PATTERN,
    Event,
    LabelFile,
    Labels,
    Meaning,
    classed_event,
    folded,
    parse_time,
    read_time,
    refuse_thousands,
    unit_named,
)

# The rows and columns of a delimited table, which most label forms are.

DELIMITERS = "\t;,| "
SEARCHED_ROWS = 32
_UNIT = re.compile(
    rf"(?:[\s_.(\[/-]+|(?<=[a-z])(?=[A-Z]))(?i:in[ _])?((?i:{UNIT_PATTERN}))[)\].]*$"
)
_NOTATION = re.compile(r" - (ss\.msec|hh:mm:ss\.ms)$")
_OTHER_UNIT = re.compile(r"-*|[(\[].*[)\]]|k?Hz|dB|%")
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|gesamt|somme|suma)"
    r"|итого|всего|合計|合计|总计|합계"
)
_STATISTIC = re.compile(r"mean|average|median|count|min|max|(total|sum)\b.*|.*\btotal")


@dataclass(frozen=True)
class Row:
    where: str
    cells: dict[str, str]

    def __getitem__(self, column: str | None) -> str:
        return self.cells.get(column or "", "")


@dataclass
class Sheet:
    """A column's name is its title in lower case, without punctuation or a unit."""

    file: LabelFile
    #: The place of the header.
    where: str
    columns: list[str]
    titles: dict[str, str]
    units: dict[str, str]
    rows: list[Row]

    def first(self, names: Sequence[str]) -> str | None:
        return next((name for name in names if name in self.columns), None)

    def values(self, column: str) -> list[str]:
        return [row[column] for row in self.rows if row[column] not in MISSING]

    def titled(self, title: str) -> str | None:
        exact = (name for name, text in self.titles.items() if folded(text) == folded(title))
        return next(exact, None) or self.first([name_and_unit(title)[0]])


def name_and_unit(title: str) -> tuple[str, str | None]:
    title, unit = normalize("NFKC", title).strip(), None
    if match := _UNIT.search(title):
        unit = unit_named(match[1])
        # In time_min, that is a minimum.
        if match[1].lower() == "min" and not title.endswith((")", "]")):
            unit = None
        else:
            title = title[: match.start()]
    return re.sub(r"[\W_]", "", title.lower()), unit


def cells_of(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def with_header(file: LabelFile, is_header: Callable[[set[str]], object]) -> Sheet | None:
    """The table under the first line whose column names satisfy `is_header`."""
    for where, line in file.rows[:SEARCHED_ROWS]:
        for delimiter in DELIMITERS:
            titles = cells_of(line, delimiter)
            names = {name_and_unit(title)[0] for title in titles}
            # With spaces, a title such as "from dawn to dusk" would pass for a header.
            if is_header(names - {"from", "time"} if delimiter == " " else names):
                return sheet_below(file, line_number(where), delimiter, titles)
        if [parse_time(word) is not None for word in line.split()[:2]] == [True, True]:
            break
    return None


def line_number(where: str) -> int:
    return int(where.rpartition(":")[2])


def sheet_below(file: LabelFile, line: int, delimiter: str, titles: Sequence[str]) -> Sheet:
    """The table that starts after this line."""
    named = [name_and_unit(title) for title in titles]
    in_seconds = {name for name, unit in named if unit in (None, "s")}
    columns = [
        f"{name}{unit}" if name in in_seconds and unit not in (None, "s") else name or f"#{number}"
        for number, (name, unit) in enumerate(named, 1)
    ]
    # ELAN gives each time in several notations.
    columns = [
        f"#{n + 1}" if name in columns[:n] and _NOTATION.search(titles[n]) else name
        for n, name in enumerate(columns)
    ]
    units = {column: unit for column, (_, unit) in zip(columns, named, strict=True) if unit}
    rows = list(_rows(file, line, delimiter, titles, columns))
    if rows and not any(parse_time(cell) is not None for cell in rows[0].cells.values()):
        below = {column: unit for column in columns if (unit := unit_named(rows[0][column]))}
        is_units = below or all(_OTHER_UNIT.fullmatch(x) for x in rows[0].cells.values())
        units, rows = units | below, rows[bool(is_units) :]
    where = f"{file.path}:{max(line, 1)}"
    return Sheet(file, where, columns, dict(zip(columns, titles, strict=True)), units, rows)


def _rows(
    file: LabelFile, after: int, delimiter: str, titles: Sequence[str], columns: list[str]
) -> Iterator[Row]:
    body = (line.strip(" ") + "\n" for line in islice(file.lines, after, None))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    read, header = 0, [title.casefold() for title in titles]
    try:
        for cells in reader:
            where = f"{file.path}:{after + read + 1}"
            # Only spreadsheets break lines in a cell, and they then close the quote.
            if any(delimiter in cell.partition("\n")[2] for cell in cells):
                raise PulseError(f"{where}: a quote opens here and swallows later rows; close it")
            read, cells = reader.line_num, [cell.strip() for cell in cells]
            # In Audacity's labels, a backslash starts the frequencies of the row above.
            first = next(iter(cells), "")
            is_comment = first == "\\" or (first.startswith("# ") and not any(cells[1:]))
            if not any(cells) or is_comment or [cell.casefold() for cell in cells] == header:
                continue
            if any(cells[len(columns) :]):
                raise PulseError(
                    f"{where}: {len(cells)} values under {len(columns)} columns; "
                    f"quote any value that holds '{delimiter}'"
                )
            yield Row(where, dict(zip(columns, cells, strict=False)))
    except csv.Error as error:
        raise PulseError(f"{file.path}:{after + read + 1}: {error}; check the quotes") from error


def is_total(file: LabelFile, cells: Sequence[str], has_times: bool, is_last: bool) -> bool:
    """Whether a row sums up the others. One that has times must be the last."""
    word = next((folded(cell).rstrip(":") for cell in cells if parse_time(cell) is None), "")
    if not (_TOTAL.fullmatch(word) or (_STATISTIC.fullmatch(word) and not has_times)):
        return False
    is_name = has_media_suffix(word) or word in file.expected.stems | file.expected.classes
    return (is_last or not has_times) and not is_name


# The columns in which a reviewer says whether the sound is there, or doubts a row.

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


# From a table's rows to events, once it is known which column plays which role.

# Column names, best first.
FILE = (
    "beginfile beginpath filename file audiofilename audiofile soundfiles recording filepath path "
    "wav audio fileid infile soundfile wavfile wavfilename audiopath audiofilepath notatedpath "
    "recordingid recordingname"
).split()
LABEL = (
    "eventlabel label species annotation class event speciescode commonname category calltype tag "
    "tags name type text labels speciesebirdcode ebirdcode scientificname classname manualid "
    "autoid top1match behavior speciesid classid positivelabels"
).split()
_VAGUE = "annotation category calltype tag tags name type text behavior".split()
_MAY_NAME_FILES = re.compile(
    r".*(file|clip|segment|rec|audio|sound|wav|item|utt|video|fname|ytid).*"
)
_SENTENCE = re.compile(r"[^\W\d]+:?( \S+)+")
_OTHER_NAMES = "species speciescode commonname scientificname speciesebirdcode ebirdcode".split()
NOT_LABEL = re.compile(
    r"selection|view|channel|end(file|path)|folder|indir|site|annotator|observer|index|id|selec"
    r"|.*(date|time|freq).*"
)


@dataclass(frozen=True)
class Roles:
    """A row with neither an end nor a duration is an instant."""

    start: str
    end: str | None = None
    duration: str | None = None
    file: str | None = None
    #: The columns that hold the file's folders, outermost first.
    folders: tuple[str, ...] = ()
    label: str | None = None


def file_column(sheet: Sheet) -> str | None:
    def names_files(column: str) -> bool:
        values = sheet.values(column)
        return 2 * sum(map(has_media_suffix, values)) > len(values)

    filled = [
        name for name in FILE if name in sheet.columns and (sheet.values(name) or not sheet.rows)
    ]
    by_stem = (n for n in sheet.columns if _MAY_NAME_FILES.fullmatch(n) and names_stems(sheet, n))
    return next(chain(filter(names_files, [*filled, *sheet.columns]), filled, by_stem), None)


def names_stems(sheet: Sheet, column: str) -> bool:
    """Whether it names a recording, with no suffix. A bare number could count anything."""
    words = (folded(value) for value in sheet.values(column) if parse_time(value) is None)
    return not sheet.file.expected.stems.isdisjoint(words)


def label_column(sheet: Sheet, *taken: str | None) -> str | None:
    """The one that the user names, or a usual one, or the first other that holds words."""
    if wanted := sheet.file.label_column:
        # Raven leaves its users' columns out of a table with no selections.
        if not sheet.titled(wanted) and sheet.rows:
            raise PulseError(
                f"{sheet.where}: no column '{wanted}' among "
                f"{some(list(sheet.titles.values()), 20)}; see --label-column"
            )
        return sheet.titled(wanted)
    free = [name for name in sheet.columns if name not in (*taken, *FILE)]
    usual = (name for name in LABEL if name in free and sheet.values(name))
    worded = (
        name
        for name in free
        if not NOT_LABEL.fullmatch(name) and name not in VERDICTS
        if any(re.search(r"[^\W\d]", v) and parse_time(v) is None for v in sheet.values(name))
    )
    return next(usual, None) or sheet.first(LABEL) or next(worded, None)


def read_events(
    sheet: Sheet,
    roles: Roles,
    adjust: Callable[[Row, Event], list[Event]] = lambda _, event: [event],
    hint: str = "",
) -> Labels:
    """`adjust` gives the events that a row stands for; `hint` follows a complaint about times."""
    used = {role: name for role, name in vars(roles).items() if name and isinstance(name, str)}
    for name in used.values():
        if sheet.columns.count(name) > 1:
            raise PulseError(f"{sheet.where}: two columns are named '{name}'; rename one")
    times = [name for name in (roles.start, roles.end or roles.duration) if name]
    in_samples = {sheet.units.get(name) == SAMPLES for name in times}
    if len(in_samples) > 1:
        raise PulseError(f"{sheet.where}: one time counts samples, and the other does not")
    refuse_thousands([(row.where, row[name]) for row in sheet.rows for name in times])
    described = ", ".join(_describe(sheet, role, name) for role, name in used.items())
    labels = Labels({} if roles.file else {None: []}, "", described, in_samples.pop())
    is_named = sheet.file.label_column or sheet.file.columns
    is_guess = not is_named and (roles.label in _VAGUE or roles.label not in LABEL)
    for row in _data_rows(sheet, roles, times):
        recording = _recording(row, roles)
        # Some of DCASE's tables give their own name for the recording's.
        recording = None if recording == sheet.file.path.name else recording
        labels.events.setdefault(recording, [])
        aliases = [] if sheet.file.label_column else [row[name] for name in _OTHER_NAMES]
        event = judged(row, classed_event(0, 0, row[roles.label], aliases), roles.label)
        is_timeless = all(row[name] in MISSING for name in times)
        if is_timeless and (event.meaning is Meaning.NO_EVENT or (recording and not event.label)):
            continue
        start, *rest = (read_time(row[n], row.where, sheet.units.get(n, "s")) for n in times)
        end = rest[0] if roles.end else start + sum(rest)
        event = replace(event, start=round(start, 6), end=round(end, 6))
        for found in adjust(row, replace(event, guessed_from=roles.label if is_guess else None)):
            labels.add(recording, found, row.where, hint)
    return labels


def _describe(sheet: Sheet, role: str, column: str) -> str:
    title, unit = sheet.titles[column], sheet.units.get(column, "s")
    return (role if title == role else f"{role}={title}") + f" in {unit}" * (unit != "s")


def _data_rows(sheet: Sheet, roles: Roles, times: list[str]) -> Iterator[Row]:
    for row in sheet.rows:
        has_times = all(parse_time(row[name]) is not None for name in times)
        cells = [text for text in row.cells.values() if text]
        is_bare_sum = not any(
            row[name] for name in (roles.start, roles.end, roles.file, roles.label)
        )
        is_last = row is sheet.rows[-1]
        is_footer = len(cells) == 1 and bool(_SENTENCE.fullmatch(row[roles.start]))
        is_sum = is_total(sheet.file, cells, has_times, is_last)
        if not (is_sum or (is_last and (is_bare_sum or is_footer))):
            yield row


def _recording(row: Row, roles: Roles) -> str | None:
    if not roles.file:
        return None
    if not (name := row[roles.file]):
        raise PulseError(f"{row.where}: the row names no recording; fill in its file name")
    has_folder = re.search(r"[/\\]", name)
    return name if has_folder else "/".join([*filter(None, (row[c] for c in roles.folders)), name])
