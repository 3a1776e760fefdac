"""From the rows and columns of a delimited table to events, given each column's role."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from unicodedata import normalize

from pulse.audio.folders import has_media_suffix
from pulse.errors import PulseError, some
from pulse.io.text import parse_number
from pulse.labels.content import (
    MISSING,
    SAMPLES,
    UNIT_PATTERN,
    WHOLE,
    Event,
    LabelFile,
    Labels,
    Meaning,
    classed_event,
    folded,
    has_words,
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
    columns = [f"{name}#{n + 1}" if name in columns[:n] else name for n, name in enumerate(columns)]
    units = {column: unit for column, (_, unit) in zip(columns, named, strict=True) if unit}
    rows = list(_rows(file, line, delimiter, titles, columns))
    if rows and not any(parse_time(cell) is not None for cell in rows[0].cells.values()):
        below = {column: unit for column in columns if (unit := unit_named(rows[0][column]))}
        # A row of tags has no times either.
        if any(
            has_media_suffix(x) or folded(x) in file.expected.stems for x in rows[0].cells.values()
        ):
            below = {}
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
SIGHTINGS = (*_PRESENCE, *_DETECTION)
VERDICTS = (*SIGHTINGS, *_TRUST, *_DOUBT)
_NO = re.compile(r"0([.,]0+)?|n|no|f|false|neg(ative)?|absent|rejected|incorrect|invalid|wrong|fp")
_YES = re.compile(r"1([.,]0+)?|y|yes|t|true|x|pos(itive)?|p|present")


def answer(cell: str) -> bool | None:
    value = folded(cell) if (number := parse_number(cell)) is None else f"{number:g}"
    return True if _YES.fullmatch(value) else False if _NO.fullmatch(value) else None


def verdict_columns(sheet: Sheet) -> list[str]:
    # In ESC-50 and its like, "target" numbers the classes, and 0 is the first.
    numbers_classes = any((parse_number(cell) or 0) > 1 for cell in sheet.values("target"))
    return [n for n in VERDICTS if n in sheet.columns and not (n == "target" and numbers_classes)]


def judged(row: Row, event: Event, verdicts: Sequence[str]) -> Event:
    for column in (name for name in verdicts if name in row.cells):
        value, said = row[column], answer(row[column])
        if column in SIGHTINGS and said is False:
            return Event(0, 0, f"not {event.label or 'present'}", Meaning.NO_EVENT)
        is_open = column in _PRESENCE and value and not (said or value.isdigit())
        doubts = is_open or said is (column in _DOUBT)
        if doubts or classed_event(0, 0, value).meaning is Meaning.UNSURE:
            return Event(0, 0, f"{event.label}?", Meaning.UNSURE)
    return event


# From a table's rows to events, once it is known which column plays which role.

# Column names, best first.
START = (
    "begintime onset starttime start begin onsettime tstart from tmin xmin timestart eventstart "
    "startoffset timemin mint starttimestamp begintimestamp"
).split()
END = (
    "endtime end offset stoptime stop offsettime tend to tmax xmax timeend eventend endoffset "
    "timemax maxt stoptimestamp endtimestamp"
).split()
FILE = (
    "beginfile beginpath filename file audiofilename audiofile soundfiles recording filepath path "
    "wav audio fileid infile soundfile wavfile wavfilename audiopath audiofilepath notatedpath "
    "recordingid recordingname fname ytid"
).split()
LABEL = (
    "eventlabel label species annotation class event speciescode commonname category calltype tag "
    "tags name type text labels speciesebirdcode ebirdcode scientificname classname manualid "
    "autoid top1match behavior speciesid classid positivelabels"
).split()
_RATE = "samplerate sampleratehz samplingrate samplingratehz sr fs".split()
_LOWEST_RATE = 500
_VAGUE = "annotation category calltype tag tags name type text behavior".split()
_MAY_NAME_FILES = re.compile(
    r".*(file|clip|segment|rec|audio|sound|wav|item|utt|video|fname|ytid).*"
)
_SENTENCE = re.compile(r"[^\W\d]+:?( \S+)+")
OTHER_NAMES = "species speciescode commonname scientificname speciesebirdcode ebirdcode".split()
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


def column_naming_target(sheet: Sheet, row: Row, taken: Collection[str | None]) -> str | None:
    """The title of a column, other than those `taken`, in which the row names a target."""
    targets = sheet.file.expected.classes
    for column, cell in row.cells.items() if targets else ():
        # A reviewer's word overrules the program's.
        is_overruled = row["manualid"] and re.match(r"autoid|top\d|alternate", column)
        if column in taken or column in FILE or is_overruled or has_media_suffix(cell):
            continue
        title = sheet.titles.get(column) or column
        if folded(title) in targets and cell not in MISSING and answer(cell) is not False:
            if folded(cell) != "unk":
                return title
        elif parse_time(cell) is None and any(has_words(cell, target) for target in targets):
            return title
    return None


def _tiers(sheet: Sheet, roles: Roles) -> list[str]:
    """The columns of classes: in ELAN's export, each that is not a time or a file."""
    is_elans = any(map(_NOTATION.search, sheet.titles.values()))
    if sheet.file.label_column or sheet.file.columns or not (is_elans and roles.label):
        return [roles.label or ""]
    return [
        name
        for name, title in sheet.titles.items()
        if name not in (roles.file, *FILE, *VERDICTS)
        if not re.match(r"(begin time|end time|duration) - ", title, re.I)
    ]


def read_events(
    sheet: Sheet,
    roles: Roles,
    adjust: Callable[[Row, Event], list[Event]] = lambda _, event: [event],
    hint: str = "",
) -> Labels:
    """`adjust` gives the events that a row stands for; `hint` follows a complaint about times."""
    used = {role: name for role, name in vars(roles).items() if name and isinstance(name, str)}
    for name in used.values():
        if any(column.startswith(f"{name}#") for column in sheet.columns):
            raise PulseError(f"{sheet.where}: two columns are named '{name}'; rename one")
    times = [name for name in (roles.start, roles.end or roles.duration) if name]
    in_samples = {sheet.units.get(name) == SAMPLES for name in times}
    if len(in_samples) > 1:
        raise PulseError(f"{sheet.where}: one time counts samples, and the other does not")
    refuse_thousands([(row.where, row[name]) for row in sheet.rows for name in times])
    described = ", ".join(_describe(sheet, role, name) for role, name in used.items())
    tiers, verdicts = _tiers(sheet, roles), [n for n in verdict_columns(sheet) if n != roles.label]
    described += "".join(f" and {sheet.titles[n]}" for n in tiers if n and n != roles.label)
    # The table's own rate counts, since the audio may have been resampled.
    rate = sheet.first(_RATE) if True in in_samples else None
    labels = Labels(
        {} if roles.file else {None: []}, "", described, True in in_samples and not rate
    )
    taken = (*used.values(), *roles.folders, *tiers)
    is_named = sheet.file.label_column or sheet.file.columns
    is_guess = not is_named and (roles.label in _VAGUE or roles.label not in LABEL)
    for row in _data_rows(sheet, roles, times):
        recording = recording_of(sheet, row, roles)
        # Some of DCASE's tables give their own name for the recording's.
        recording = None if recording == sheet.file.path.name else recording
        labels.events.setdefault(recording, [])
        labels.rows.setdefault(recording, []).append(row.cells)
        aliases = [] if sheet.file.label_column else [row[name] for name in OTHER_NAMES]
        event = classed_event(0, 0, ", ".join(filter(None, (row[n] for n in tiers))), aliases)
        event = replace(event, target_in=column_naming_target(sheet, row, taken))
        event = judged(row, event, verdicts)
        is_timeless = all(row[name] in MISSING for name in times)
        if is_timeless and (event.meaning is Meaning.NO_EVENT or (recording and not event.label)):
            if event.target_in:
                labels.add(recording, replace(event, end=WHOLE), row.where)
            continue
        start, *rest = (read_time(row[n], row.where, sheet.units.get(n, "s")) for n in times)
        end = rest[0] if roles.end else start + sum(rest)
        if rate:
            if (hertz := parse_number(row[rate]) or 0) < _LOWEST_RATE:
                raise PulseError(f"{row.where}: '{row[rate]}' is not a sample rate; give it in Hz")
            start, end = start / hertz, end / hertz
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


def recording_of(sheet: Sheet, row: Row, roles: Roles) -> str | None:
    if not roles.file:
        return None
    if not (name := row[roles.file]):
        raise PulseError(f"{row.where}: the row names no recording; fill in its file name")
    # pandas writes a column of numbers with gaps as decimals.
    if (whole := re.fullmatch(r"(\d+)[.,]0+", name)) and name not in sheet.file.expected.stems:
        name = whole[1]
    if roles.file == "ytid":
        name = _audioset_clip(
            name, parse_time(row[roles.start]) or 0, parse_time(row[roles.end]) or 0, sheet
        )
    has_folder = re.search(r"[/\\]", name)
    return name if has_folder else "/".join([*filter(None, (row[c] for c in roles.folders)), name])


def _audioset_clip(video: str, start: float, end: float, sheet: Sheet) -> str:
    """AudioSet has no audio, and each program that fetches it names the clips in its own way."""
    times = [f"_{start:{form}}_{end:{form}}" for form in (".0f", ".1f", ".3f")]
    times += [f"_{1000 * start:.0f}_{1000 * end:.0f}", f"_{start:.0f}", f"_{1000 * start:.0f}"]
    names = (f"{y}{video}{time}" for time in (*times, f"_{start:06.0f}", "") for y in ("", "Y"))
    return next((name for name in names if name.casefold() in sheet.file.expected.stems), video)
