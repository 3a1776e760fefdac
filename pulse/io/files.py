"""Files that appear whole or not at all; versioned JSON; digests; locks."""

import fcntl
import hashlib
import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pulse.errors import PulseError

logger = logging.getLogger(__name__)
JSON_FORMAT_VERSION = 1


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[Path]:
    """Yield a temporary path that is renamed to `path` if the block succeeds.

    `durable` flushes it to the disk first, so that it survives a power cut.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{digest(path.name)}.{os.getpid()}.partial")
    try:
        yield temporary
        if durable:
            with temporary.open("rb+") as stream:
                os.fsync(stream.fileno())
        temporary.replace(path)
    except OSError as error:
        raise PulseError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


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


def digest(*values: object) -> str:
    """A short, stable name for values that JSON can hold."""
    text = json.dumps(values, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def file_state(path: Path | str) -> tuple[int, int] | None:
    """Size and time of change, which tell cheaply whether a file is the same."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_size, int(status.st_mtime)


def lock(descriptor: int, wait: bool) -> bool:
    """Lock an open file until its last holder exits. False if someone else has it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError as error:
        logger.warning("this file system has no locks (%s); run one job a tag", error.strerror)
    return True


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for any other process that holds the lock file `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        if not lock(file.fileno(), wait=False):
            logger.info("Waiting for another run that holds %s", path)
            lock(file.fileno(), wait=True)
        yield
