"""Short names for values, and a cheap test of whether a file has changed."""

import hashlib
import json
import os
from pathlib import Path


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
