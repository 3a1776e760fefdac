"""Kaldi tables: `key value` lines with unique keys, sorted in the C locale."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from pulse.errors import PulseError
from pulse.io.files import write_text
from pulse.io.text import names_as_evidence, read_lines

ARK_LOCATION = re.compile(r"(.+):(\d+)")


def is_location(text: str) -> bool:
    """Whether an scp value has the form `file.ark:offset`."""
    return ARK_LOCATION.fullmatch(text) is not None


class Table(dict[str, str]):
    """A table that remembers where each key stood, for error messages."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.line_numbers: dict[str, int] = {}

    def where(self, key: str) -> str:
        return f"{self.path}:{self.line_numbers[key]}"


def read_table(path: Path, problems: list[str] | None = None, keys: Iterable[str] = ()) -> Table:
    """Read a table. Bad lines raise, or are added to `problems` if that is given.

    The `keys` that it should have, and the files that it names, help to tell its code page.
    """

    def evidence(text: str) -> int:
        values = [value for line in text.splitlines() for value in line.split(maxsplit=1)[1:]]
        bases = Path(), *path.absolute().parents[:3]
        files = sum(any(os.path.exists(base / v.strip()) for base in bases) for v in values[:20])
        return files + names_as_evidence(keys)(text)

    def check_start(lines: list[str]) -> None:
        found: list[str] = []
        if len(_parse(path, lines, found)) < len(found):
            raise PulseError(f"{found[0]}; most lines are as bad, so is it the right file?")

    return _parse(path, read_lines(path, evidence=evidence, check_start=check_start), problems)


def _parse(path: Path, lines: list[str], problems: list[str] | None) -> Table:
    table, found = Table(path), []
    for number, line in enumerate(lines, 1):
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


def table_text(table: Mapping[str, object]) -> str:
    # Code-point order is the byte order of UTF-8, which is what LC_ALL=C sorts by.
    return "".join(f"{key} {table[key]}\n" for key in sorted(table))


def write_table(path: Path, table: Mapping[str, object]) -> None:
    write_text(path, table_text(table))
