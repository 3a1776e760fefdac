"""Audacity's label track: start, end and text, with tabs or spaces. BirdNET adds a score."""

import re

from pulse.io.folders import has_media_suffix
from pulse.io.labels.content import LabelFile, Labels
from pulse.io.labels.headless_table import DURATION_HINT
from pulse.io.labels.roles import Roles, read_events
from pulse.io.labels.sheet import SEARCHED_ROWS, Row, Sheet
from pulse.io.labels.times import parse_time, unit_named
from pulse.io.text import parse_number

_COLUMNS = ["start", "end", "label"]


def read(file: LabelFile) -> Labels | None:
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
    cells = [Row(where, dict(zip(_COLUMNS, _fields(line), strict=False))) for where, line in rows]
    sheet = Sheet(file, str(file.path), _COLUMNS, {name: name for name in _COLUMNS}, {}, cells)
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
