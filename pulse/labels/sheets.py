"""The rows and columns of a delimited table, which most label forms are."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from unicodedata import normalize

from pulse.audio.folders import has_media_suffix
from pulse.errors import PulseError
from pulse.labels.content import (
    MISSING,
    UNIT_PATTERN,
    LabelFile,
    folded,
    parse_time,
    unit_named,
)

DELIMITERS = "\t;,| "
SEARCHED_ROWS = 32
_UNIT = re.compile(
    rf"(?:[\s_.(\[/-]+|(?<=[a-z])(?=[A-Z]))(?i:in[ _])?((?i:{UNIT_PATTERN}))[)\].]*$"
)
ELAN_NOTATION = re.compile(r" - (ss\.msec|hh:mm:ss\.ms)$")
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
        f"#{n + 1}" if name in columns[:n] and ELAN_NOTATION.search(titles[n]) else name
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
