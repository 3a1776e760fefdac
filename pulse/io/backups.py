"""Make way for an output without losing the file that has its name."""

import logging
import os
from itertools import count
from pathlib import Path

from pulse.io.files import write_text

logger = logging.getLogger(__name__)


def set_aside(path: Path) -> None:
    """Rename any file at `path` as `cp --backup=numbered` would."""
    if path.is_file():
        names = (path.with_name(f"{path.name}.~{number}~") for number in count(1))
        backup = next(name for name in names if not os.path.lexists(name))
        path.rename(backup)
        logger.warning("%s: was in the way, and is kept as %s", path, backup.name)


def holds(path: Path, text: str) -> bool:
    content = text.encode(errors="backslashreplace")
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def write_text_keeping(path: Path, text: str) -> None:
    """Write a file. One that is there with other content is set aside."""
    if not holds(path, text):
        set_aside(path)
        write_text(path, text)
