"""Write files safely: whole or not at all, with a backup, or with their format's version."""

import json
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from threading import get_ident
from typing import Any

from pulse.errors import PulseError
from pulse.io.digests import digest

logger = logging.getLogger(__name__)


# Files that appear whole or not at all.


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[Path]:
    """Yield a temporary path that is renamed to `path` if the block succeeds.

    `durable` flushes it to the disk first, so that it survives a power cut.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{digest(path.name)}.{os.getpid()}-{get_ident()}.partial")
    try:
        yield temporary
        if durable:
            with temporary.open("rb+") as stream:
                os.fsync(stream.fileno())
        move(temporary, path)
    except OSError as error:
        raise PulseError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def move(source: Path | str, target: Path) -> None:
    """Windows renames no file that is open, as a new one briefly is in a virus scanner."""
    for pause in (0.01, 0.1, 0.5, 1.0) if sys.platform == "win32" else ():
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


# Make way for an output without losing the file that has its name.


def set_aside(path: Path) -> None:
    """Rename any file at `path` as `cp --backup=numbered` would."""
    if path.is_file():
        names = (path.with_name(f"{path.name}.~{number}~") for number in count(1))
        backup = next(name for name in names if not os.path.lexists(name))
        move(path, backup)
        logger.warning("%s: was in the way, and is kept as %s", path, backup.name)


def holds(path: Path, text: str) -> bool:
    content = text.encode(errors="backslashreplace")
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def write_text_keeping(path: Path, text: str) -> None:
    """Write a file. One that is there with other content is set aside."""
    if not holds(path, text):
        set_aside(path)
        write_text(path, text)


# JSON files that carry the version of their format.

JSON_FORMAT_VERSION = 1


def write_json(path: Path, content: dict[str, Any]) -> None:
    versioned = {"format_version": JSON_FORMAT_VERSION, **content}
    write_text(path, json.dumps(versioned, indent=1, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = content.pop("format_version")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise PulseError(f"{path}: damaged; delete it and run its stage again") from error
    check_version(path, version, JSON_FORMAT_VERSION)
    return content


def check_version(path: Path, found: int, supported: int) -> None:
    if found > supported:
        raise PulseError(
            f"{path}: has format version {found}, and this PULSE reads up to {supported}; "
            "upgrade pulse-se"
        )
