"""One table of sounds for many recordings: as CSV or for Raven, by a run that resumes."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pulse.audio.folders import find_audio
from pulse.audio.sources import ByteRange, check_exists, files_read_by
from pulse.data.datadir import is_datadir
from pulse.data.recordings import read_input
from pulse.errors import PulseError
from pulse.inference.output_files import checksum
from pulse.inference.outputs import check_folder
from pulse.io.digests import digest
from pulse.io.files import move, read_json, set_aside, write_json
from pulse.io.locks import exclusive

Row = Sequence[object]
_FORMULA = re.compile(r"[=+@\s-]")
_NUMBER_OR_DATE = re.compile(r"[\d\s.,:/eE+-]+")


@dataclass(frozen=True)
class Recording:
    #: Its path below the folder, or its id in a wav.scp.
    name: str
    #: A file, or a wav.scp value.
    source: Path | str

    def __str__(self) -> str:
        return str(self.source)

    @property
    def cell(self) -> str:
        """Its name in a CSV file. A path stays a path."""
        return as_text(self.name, "./" if isinstance(self.source, Path) else "'")


def find_recordings(path: Path) -> list[Recording]:
    """In a folder tree, a data directory, a wav.scp or one file."""
    check_exists(path)
    if is_datadir(path) or path.suffix == ".scp":
        table = path / "wav.scp" if path.is_dir() else path
        return [Recording(u.id, u.source) for u in read_input(table)]
    if not path.is_dir():
        return [Recording(path.name, path)]
    return [Recording(f.relative_to(path).as_posix(), f) for f in find_audio(path).values()]


def as_text(text: str, guard: str = "'") -> str:
    """Keep a spreadsheet from taking it for a formula, a number or a date."""
    return guard + text if _FORMULA.match(text) or _NUMBER_OR_DATE.fullmatch(text) else text


def check_table(path: Path, inputs: Iterable[Path | str]) -> None:
    if path.suffix.lower() != ".csv" or path.is_dir():
        raise PulseError(f"{path}: the table is a CSV file; name one, such as table.csv")
    real = os.path.realpath(path)
    if any(os.path.realpath(file) == real for source in inputs for file in files_read_by(source)):
        raise PulseError(f"{path}: is an input, and inputs are never overwritten; name another")
    check_folder(path.parent)


@dataclass(frozen=True)
class Journal:
    """A hidden folder beside a table, with what was found in each recording."""

    folder: Path

    def read(self, source: Path | str, key: str | None = None) -> dict[str, Any] | None:
        """None unless the entry is whole, and was made with any such key."""
        with suppress(OSError, PulseError, KeyError):
            entry = read_json(self._path(source))
            return entry if key in (None, entry["key"]) else None
        return None

    def entry(self, source: Path | str) -> dict[str, Any]:
        if (entry := self.read(source)) is None:
            raise PulseError(f"{self._path(source)}: gone or damaged; run the command again")
        return entry

    def write(self, source: Path | str, key: str, **entry: object) -> None:
        write_json(self._path(source), {"key": key, **entry})

    def write_table(
        self, path: Path, rows: Iterable[Row], delimiter: str = ",", has_bom: bool = False
    ) -> int:
        """Returns the number of rows below the header.

        An earlier table is replaced. Any other file, or one that was edited, is kept.
        """
        scratch, count = self.folder / ".table.partial", -1
        # Excel takes a file for UTF-8 only if it has that mark.
        encoding = "utf-8-sig" if has_bom else "utf-8"
        with scratch.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
            writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
            for row in rows:
                writer.writerow(row)
                count += 1
        name, new = f"table {path.name}", _checksum(scratch)
        if path.is_file() and (old := _checksum(path)) != new and not self.read(name, old):
            set_aside(path)
        move(scratch, path)
        self.write(name, new)
        return count

    def _path(self, source: Path | str) -> Path:
        # Two digests, since a season has enough files for short ones to clash.
        name = os.path.abspath(source) if isinstance(source, Path) else source
        return self.folder / f"{digest(name)}{digest(name, 1)}.json"


@contextmanager
def journal_of(table: Path) -> Iterator[Journal]:
    folder = table.with_name(f".{table.name}.pulse")
    with exclusive(folder / ".lock", f"{table}: another run is writing it; wait, or name another"):
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        yield Journal(folder)


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return checksum(ByteRange(stream))
