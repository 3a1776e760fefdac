"""The one place where users' text files are decoded."""

import codecs
import logging
import math
import os
import re
from pathlib import Path
from unicodedata import normalize

from pulse.errors import PulseError

logger = logging.getLogger(__name__)

MAX_LINE_CHARACTERS = 65_536
MAX_TEXT_BYTES = 1 << 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def read_lines(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> list[str]:
    """The file's lines, whatever its encoding and line ends."""
    try:
        if path.stat().st_size > max_bytes:
            raise PulseError(f"{path}: larger than {max_bytes:,} bytes; is it the right file?")
        with path.open("rb") as stream:
            raw = stream.read(max_bytes)
    except OSError as error:
        raise PulseError(f"{path}: cannot be read: {error.strerror}") from error
    text = _decode(raw, path).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise PulseError(f"{path}: not a text file; save it as plain text in UTF-8")
    lines = re.split(r"\r*\n|\r", text)
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise PulseError(
                f"{path}:{number}: the line is longer than {MAX_LINE_CHARACTERS:,} characters; "
                "is it the right file?"
            )
    return lines


def _decode(raw: bytes, path: Path) -> str:
    encoding = _unicode_encoding(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise PulseError(f"{path}: damaged {encoding} text; save it as UTF-8") from error
    chosen = os.environ.get("PULSE_ENCODING")
    try:
        text = raw.decode(chosen or "cp1252")
    except (UnicodeDecodeError, LookupError) as error:
        raise PulseError(
            f"{path}: neither UTF-8 nor {chosen or 'cp1252'} text; save it as UTF-8, "
            "or name its code page, as in PULSE_ENCODING=cp932"
        ) from error
    if not chosen:
        logger.warning(
            "%s: not UTF-8, so read as Windows-1252; if names look wrong, set PULSE_ENCODING", path
        )
    return text


def _unicode_encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as zeros in every second byte.
    head = raw[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def parse_number(text: str) -> float | None:
    """A finite number with a decimal point or comma; None for anything else."""
    text = normalize("NFKC", text).strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None
