"""Read event labels in Audacity, Raven, DCASE, RTTM or CSV form, told by content."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from unicodedata import normalize

from pulse.errors import PulseError
from pulse.io.text import parse_number, read_lines

# Column names, best first, in lower case and without punctuation or a unit of seconds.
_START = ("begintime", "onset", "starttime", "start", "begin", "onsettime", "tstart", "from")
_END = ("endtime", "offset", "end", "stoptime", "stop", "offsettime", "tend", "to")
_DURATION = ("duration", "dur", "deltatime", "length")
_FILE = (
    *("beginfile", "beginpath", "filename", "file", "audiofilename", "audiofile", "soundfiles"),
    *("recording", "filepath", "path", "wav", "audio", "fileid", "infile"),
)
_LABEL = (
    *("eventlabel", "label", "species", "annotation", "class", "event", "speciescode"),
    *("commonname", "category", "calltype", "tag", "tags", "type", "name", "text"),
)
_RAVEN_OWN = ("selection", "view", "channel", "endfile", "endpath", "begindate", "beginclocktime")
_RTTM_TYPES = ("SPEAKER", "SPKR-INFO", "NON-SPEECH", "NON-LEX", "LEXEME", "SEGMENT", "NOSCORE")
_HEADER_SEARCH_LINES = 30
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


class NotLabels(PulseError):
    """The file is in none of the label forms."""


@dataclass(frozen=True)
class Event:
    start: float
    end: float
    label: str


@dataclass
class Labels:
    """Events by the recording's name as written; by None if the file names none.

    A recording that is named but has no events is pure noise.
    """

    events: dict[str | None, list[Event]] = field(default_factory=dict)

    def add(self, recording: str | None, start: float, end: float, label: str, where: str) -> None:
        if not 0 <= start <= end:
            raise PulseError(f"{where}: an event from {start:g} to {end:g} s; correct the times")
        event = Event(round(start, 6), round(end, 6), label.strip())
        self.events.setdefault(recording, []).append(event)


def read_labels(path: Path, label_column: str | None = None) -> Labels:
    lines = read_lines(path)
    rows = [(f"{path}:{n}", line) for n, line in enumerate(lines, 1) if line.strip(" \t,;\xa0")]
    if not rows:
        return Labels({None: []})
    if any(line.split()[0] in _RTTM_TYPES and len(line.split()) >= 8 for _, line in rows[:5]):
        return _read_rttm(rows)
    for index, line in enumerate(lines):
        if header := _as_header(line):
            return _read_table(path, lines, index, *header, label_column)
        if _is_audacity_row(line):
            return _read_audacity([row for row in rows if not row[1].startswith("#")])
        if index > _HEADER_SEARCH_LINES and line.strip():
            break
    raise NotLabels(
        f"{path}: not Audacity, Raven, DCASE or RTTM labels; a table needs a header with "
        "columns such as filename, onset, offset and label"
    )


def _seconds(text: str, where: str) -> float:
    if clock := _CLOCK.fullmatch(text.strip()):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    value = parse_number(text)
    if value is None:
        raise PulseError(f"{where}: '{text}' is not a time; give seconds, as in 12.5")
    return value


def _read_rttm(rows: Sequence[tuple[str, str]]) -> Labels:
    labels = Labels()
    for where, line in rows:
        fields = line.split()
        if fields[0].startswith((";;", "#")) or fields[0] == "SPKR-INFO":
            continue
        if not 8 <= len(fields) <= 10:
            raise PulseError(f"{where}: an RTTM line has nine or ten fields, not {len(fields)}")
        start = _seconds(fields[3], where)
        labels.add(fields[1], start, start + _seconds(fields[4], where), fields[7], where)
    return labels


def _audacity_fields(line: str) -> list[str]:
    if "\t" in line.strip():
        fields = line.strip().split("\t", 2)
        return [re.sub(r'^"(.*)"$', r"\1", text.strip()) for text in fields]
    return line.split(maxsplit=2)


def _is_audacity_row(line: str) -> bool:
    fields = _audacity_fields(line)
    return len(fields) >= 2 and all(parse_number(text) is not None for text in fields[:2])


def _is_title(line: str) -> bool:
    """A first row with one bad time is an error, not a title."""
    if "\t" in line.rstrip():
        return all(parse_number(cell) is None for cell in _audacity_fields(line))
    return not re.match(r"\s*[\d.,-]+\s+[\d.,-]", line) and not _is_audacity_row(line)


def _read_audacity(rows: Sequence[tuple[str, str]]) -> Labels:
    labels = Labels({None: []})
    for position, (where, line) in enumerate(rows):
        if line.lstrip(' "').startswith("\\") or (position == 0 and _is_title(line)):
            continue
        start, end, text = [*_audacity_fields(line), "", ""][:3]
        labels.add(None, _seconds(start, where), _seconds(end, where), text, where)
    return labels


def _column_name(text: str) -> str:
    text = re.sub(r"[\s_(\[]+(s|secs?|seconds)[)\]]?$", "", normalize("NFKC", text).strip().lower())
    return re.sub(r"[\W_]", "", text)


def _first(columns: Sequence[str], names: Sequence[str]) -> str | None:
    return next((name for name in names if name in columns), None)


def _as_header(line: str) -> tuple[str, list[str]] | None:
    """The delimiter and column names, if this line names the time columns."""
    for delimiter in "\t;,| ":
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
        columns = [_column_name(cell) for cell in cells]
        # With spaces, a title such as "from dawn to dusk" would pass for a header.
        starts = _START[:-1] if delimiter == " " else _START
        if _first(columns, starts) and _first(columns, _END + _DURATION):
            return delimiter, columns
    return None


def _records(
    path: Path, lines: Sequence[str], header: int, delimiter: str, columns: list[str]
) -> Iterator[tuple[str, dict[str, str]]]:
    body = (line + "\n" for line in lines[header + 1 :])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    read = 0
    try:
        for cells in reader:
            where = f"{path}:{header + read + 2}"
            # Only spreadsheets break lines in a cell, and they then close the quote.
            if any(delimiter in cell.partition("\n")[2] for cell in cells):
                raise PulseError(f"{where}: a quote opens here and swallows later rows; close it")
            read, cells = reader.line_num, [cell.strip() for cell in cells]
            is_comment = len(cells) == 1 and cells[0].startswith("# ")
            if not any(cells) or is_comment or list(map(_column_name, cells)) == columns:
                continue
            if any(cells[len(columns) :]):
                raise PulseError(
                    f"{where}: {len(cells)} values under {len(columns)} columns; "
                    f"quote any value that holds '{delimiter}'"
                )
            yield where, dict(zip(columns, cells + [""] * len(columns), strict=False))
    except csv.Error as error:
        raise PulseError(f"{path}:{header + read + 2}: {error}; check the quotes") from error


def _label_column(columns: list[str], records: list[dict[str, str]]) -> str | None:
    if known := _first(columns, _LABEL):
        return known
    # Raven lets users name the column: it is the first one that holds words.
    for name in columns:
        values = (record[name] for record in records)
        if name not in _FILE + _RAVEN_OWN and any(re.search(r"[^\W\d]", v) for v in values):
            return name
    return None


def _read_table(
    path: Path,
    lines: Sequence[str],
    header: int,
    delimiter: str,
    columns: list[str],
    label_column: str | None,
) -> Labels:
    records = list(_records(path, lines, header, delimiter, columns))
    start_column, end_column = _first(columns, _START), _first(columns, _END + _DURATION)
    file_column = _first(columns, _FILE)
    if label_column and _column_name(label_column) not in columns:
        raise PulseError(f"{path}:{header + 1}: no column '{label_column}'; see --label-column")
    label = _column_name(label_column or "") or _label_column(columns, [r for _, r in records])
    for name in (start_column, end_column, file_column, label):
        if name and columns.count(name) > 1:
            raise PulseError(f"{path}:{header + 1}: two columns are named '{name}'; rename one")
    times_run_on = file_column in ("beginfile", "beginpath") and "fileoffset" not in columns
    if times_run_on and len({record[file_column or ""] for _, record in records}) > 1:
        raise PulseError(
            f"{path}: the times run on across several files; in Raven, add the measurement "
            "'File Offset (s)' and save the table again"
        )
    labels, selections = Labels({} if file_column else {None: []}), set()
    for where, record in records:
        recording = record[file_column] if file_column else None
        if recording == "":
            raise PulseError(f"{where}: the row names no recording; fill in its file name")
        first, second = record[start_column or ""], record[end_column or ""]
        text = record[label] if label else ""
        if recording and not first and not second and not text:
            labels.events.setdefault(recording, [])
            continue
        start, end = _seconds(first, where), _seconds(second, where)
        if end_column in _DURATION:
            end += start
        if file_column and "fileoffset" in columns:
            offset = _seconds(record["fileoffset"], where)
            start, end = offset, offset + end - start
        # Raven repeats a selection once for each view.
        selection = (record.get("selection", where), recording, start, end, text)
        if selection not in selections:
            selections.add(selection)
            labels.add(recording, start, end, text, where)
    return labels
