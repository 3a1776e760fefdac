"""JSON files that carry the version of their format."""

import json
from pathlib import Path
from typing import Any

from pulse.errors import PulseError
from pulse.io.files import write_text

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
