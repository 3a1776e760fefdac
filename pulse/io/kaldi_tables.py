"""Kaldi tables: `key value` lines with unique keys, sorted in the C locale."""

import re
from collections.abc import Mapping
from pathlib import Path

from pulse.errors import PulseError
from pulse.io.files import write_text
from pulse.io.text import read_lines


class Table(dict[str, str]):
    """A table that remembers where each key stood, for error messages."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.line_numbers: dict[str, int] = {}

    def where(self, key: str) -> str:
        return f"{self.path}:{self.line_numbers[key]}"


def read_table(path: Path, problems: list[str] | None = None) -> Table:
    """Read a table. Bad lines raise, or are added to `problems` if that is given."""
    table, found = Table(path), []
    for number, line in enumerate(read_lines(path), 1):
        key, *rest = re.split(r"[ \t\xa0]+", line.strip(), maxsplit=1)
        if not key:
            continue
        if not rest:
            found.append(f"{path}:{number}: '{key}' has no value; a line is 'id value'")
        elif key in table:
            found.append(
                f"{path}:{number}: duplicate id '{key}' (first on line "
                f"{table.line_numbers[key]}); rename or remove one"
            )
        else:
            table[key], table.line_numbers[key] = rest[0], number
    if problems is not None:
        problems += found
    elif found:
        raise PulseError(found[0])
    return table


def write_table(path: Path, table: Mapping[str, object]) -> None:
    # Code-point order is the byte order of UTF-8, which is what LC_ALL=C sorts by.
    write_text(path, "".join(f"{key} {table[key]}\n" for key in sorted(table)))
