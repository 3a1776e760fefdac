"""The one place where users' text files are decoded, from Unicode or a guessed code page."""

import codecs
import logging
import math
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from unicodedata import normalize

from pulse.errors import PulseError

logger = logging.getLogger(__name__)


# Tell the code page of text that is not Unicode.

#: Counts the things in a decoded text that are known to be right, such as names of files.
Evidence = Callable[[str], int]
DEFAULT_PAGE = "cp1252"
_OTHER_PAGES = (
    "cp1250 cp1253 cp1254 cp1255 cp1256 cp1257 cp1258 cp874 cp850 cp866 koi8-r euc-jp mac-roman"
).split()
_LEAST_LIKENESS = 0.65
# By their numbers in Unicode's order of Hangul: k n l m p s ng, and a ae eo e yeo o wa u wo eu i.
_PLAIN_FINALS, _PLAIN_VOWELS = (1, 4, 8, 16, 17, 19, 21), (0, 1, 4, 5, 6, 8, 9, 13, 14, 18, 20)
_ACCENTED = "[À-ÿŠšŒœŽž]"
_WESTERN = re.compile(
    rf"(?<![^\0-\x7f])(?:(?<=[A-Za-z]){_ACCENTED}{{2}}|{_ACCENTED}{{2}}(?=[A-Za-z])"
    r"|[\xa0-\xffŠšŒœŽž€…\u2013-\u201e])(?![^\0-\x7f])"
)
# Words with a vowel, in one case or with a capital; and the words of one letter.
_CYRILLIC = re.compile(
    r"(?<![^\W\d_])(?:(?=\w*(?i:[аеёиіїєоуыэюя]))(?:[Ѐ-Я]?[а-џ]+|[Ѐ-Я]{3,})|[вкс])"  # noqa: RUF001
    r"(?![^\W\d_])|[«»№]"
)


def _matched(pattern: re.Pattern[str]) -> Callable[[str], float]:
    return lambda text: sum(map(len, pattern.findall(text)))


def _common(
    page: str, *rows: tuple[int, int, float], least_second: int = 0
) -> Callable[[str], float]:
    """Each standard keeps its everyday characters in a few rows, which the first byte names."""

    def weight(character: str) -> float:
        code = character.encode(page, "replace")
        if len(code) != 2 or code[1] < least_second:
            return 0
        return sum(value for first, last, value in rows if first <= code[0] <= last)

    return lambda text: sum(map(weight, text))


def _is_rare_syllable(character: str) -> bool:
    """Chinese that is read as Korean gives any syllables, and Korean has mostly plain ones."""
    if not "가" <= character <= "힣":
        return False
    vowel, final = divmod((ord(character) - ord("가")) % (21 * 28), 28)
    return final > 0 and not (final in _PLAIN_FINALS and vowel in _PLAIN_VOWELS)


_KOREAN = _common("cp949", (0xA1, 0xA3, 1), (0xB0, 0xC8, 1), least_second=0xA1)
# How many of a text's characters look like the page's language. The first wins a tie.
_LANGUAGES = {
    DEFAULT_PAGE: _matched(_WESTERN),
    "cp1251": _matched(_CYRILLIC),
    "cp932": _common("cp932", (0x81, 0x98, 1), (0x99, 0xEA, 0.6)),
    "cp949": lambda text: _KOREAN(text) - 0.25 * sum(map(_is_rare_syllable, text)),
    "gb18030": _common(
        "gbk",
        (0xA1, 0xA3, 0.95),
        (0xA8, 0xA8, 0.95),
        (0xB0, 0xD7, 0.95),
        (0xD8, 0xF7, 0.8),
        least_second=0xA1,
    ),
    "cp950": _common("cp950", (0xA1, 0xC6, 0.94), (0xC9, 0xF9, 0.6)),
}


def choose_code_page(sample: bytes, evidence: Evidence | None) -> tuple[str, bool]:
    """The likeliest page, and whether the evidence bears it out."""
    texts = {}
    for page in (*_LANGUAGES, *_OTHER_PAGES):
        with suppress(UnicodeDecodeError):
            texts[page] = sample.decode(page)
    likeness = {
        page: _LANGUAGES[page](text) / max(1, sum(not c.isascii() for c in text))
        for page, text in texts.items()
        if page in _LANGUAGES
    }
    support = {page: evidence(text) if evidence else 0 for page, text in texts.items()}
    best = max(texts, key=lambda page: (support[page], likeness.get(page, 0)))
    if support[best] > min(support.values()):
        return best, True
    return best if likeness.get(best, 0) >= _LEAST_LIKENESS else DEFAULT_PAGE, False


def names_as_evidence(names: Iterable[str]) -> Evidence:
    known = _words(" ".join(name for name in names if not name.isascii()))
    return lambda text: len(known & _words(text))


def _words(text: str) -> set[str]:
    words = re.findall(r"[^\W\d_]+", normalize("NFC", text).casefold())
    return {word for word in words if not word.isascii()}


# Read lines and numbers.


MAX_LINE_CHARACTERS = 65_536
MAX_TEXT_BYTES = 1 << 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK_BYTES, _SAMPLED_LINES = 1 << 20, 500
# Python stands these in for the bytes that it cannot decode.
_STRAY = re.compile("[\udc80-\udcff]")
_STRAY_IN_RUN = re.compile(rf"{_STRAY.pattern}[^\0-\x7f]|[^\0-\x7f]{_STRAY.pattern}")
_SURELY_UTF8 = re.compile("\ufeff|[\u3040-\ud7a3]{2}|[\u0400-\u045f]{3}|[a-z][\xe0-\xff][a-z]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def read_lines(
    path: Path,
    max_bytes: int = MAX_TEXT_BYTES,
    evidence: Evidence | None = None,
    check_start: Callable[[list[str]], object] | None = None,
) -> list[str]:
    """The file's lines, whatever its encoding and line ends.

    `evidence` helps to tell a code page. `check_start` sees the first lines of a large file, and
    can raise before the rest is read.
    """
    too_large = PulseError(f"{path}: larger than {max_bytes:,} bytes; is it the right file?")
    try:
        if path.stat().st_size > max_bytes:
            raise too_large
        with path.open("rb") as stream:
            raw = bytearray(stream.read(_BLOCK_BYTES))
            encoding = _unicode_encoding(raw)
            if len(raw) == _BLOCK_BYTES:
                start = _split(raw.decode(encoding, "replace"), path)[:-1]
                if check_start:
                    check_start(start)
            while block := stream.read(_BLOCK_BYTES):
                if bytes(8) in block:
                    raise _not_text(path, raw)
                raw += block
                if len(raw) > max_bytes:
                    raise too_large
    except OSError as error:
        raise PulseError(f"{path}: cannot be read: {error.strerror}") from error
    if encoding == "utf-8" and b"\0" in raw:
        raise _not_text(path, raw)
    try:
        text = raw.decode(encoding)
        if evidence and encoding == "utf-8":
            text = _unless_by_chance(text, raw, evidence)
        return _split(text, path)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise PulseError(f"{path}: damaged {encoding} text; save it as UTF-8") from error
    return _split(_decode_legacy(bytes(raw), path, evidence), path)


def _unless_by_chance(text: str, raw: bytearray, evidence: Evidence) -> str:
    """A few Chinese or Korean characters in a code page can be valid UTF-8 too."""
    if not text.isascii() and max(text) < "\u0800" and not evidence(text):
        for page in ("gb18030", "cp949", "cp950"):
            if evidence(other := raw.decode(page, "replace")) and "\ufffd" not in other:
                return other
    return text


def _not_text(path: Path, start: bytes | bytearray = b"") -> PulseError:
    form = "CSV" if start.startswith((b"PK", b"\xd0\xcf")) else "plain text"
    return PulseError(
        f"{path}: not a text file; if it is the right one, save it as {form} in UTF-8"
    )


def _split(text: str, path: Path) -> list[str]:
    if "\0" in text:
        raise _not_text(path, text[:2].encode(errors="replace"))
    lines = re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a"))
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise PulseError(
                f"{path}:{number}: the line is longer than {MAX_LINE_CHARACTERS:,} characters; "
                "is it the right file?"
            )
    return lines


def _decode_legacy(raw: bytes, path: Path, evidence: Evidence | None) -> str:
    """Text in a code page, or UTF-8 into which some bytes or lines in a code page have strayed."""
    lines: list[bytes | str] = list(raw.splitlines(keepends=True))
    if _is_partly_utf8(raw):
        lines = [_as_utf8(line, f"{path}:{n}") for n, line in enumerate(raw.splitlines(True), 1)]
    foreign = [line for line in lines if isinstance(line, bytes) and not line.isascii()]
    page, is_sure = os.environ.get("PULSE_ENCODING", ""), True
    if foreign and not page:
        sample = foreign[:: len(foreign) // _SAMPLED_LINES + 1]
        page, is_sure = choose_code_page(b"".join(sample), evidence)
    try:
        text = "".join(x if isinstance(x, str) else x.decode(page or "ascii") for x in lines)
    except (UnicodeDecodeError, LookupError) as error:
        raise PulseError(
            f"{path}: neither UTF-8 nor {page} text; save it as UTF-8, "
            "or name its code page, as in PULSE_ENCODING=cp932"
        ) from error
    if not is_sure:
        word = re.findall(r"\w*[^\0-\x7f]+\w*", foreign[0].decode(page))[0]
        logger.warning(
            "%s: not UTF-8, so read as %s, which gives '%s'; if that is wrong, set PULSE_ENCODING",
            *(path, page.replace("cp125", "Windows-125"), word[:40]),
        )
    return text


def _count_bytes(text: str) -> tuple[int, int]:
    """The characters that were more than one byte of UTF-8, and the bytes that were no UTF-8."""
    stray = len(_STRAY.findall(text))
    return len(text) - len(text.encode("ascii", "ignore")) - stray, stray


def _is_partly_utf8(raw: bytes) -> bool:
    """Chinese and Korean text is valid UTF-8 here and there, by chance, which must not count."""
    text = raw.decode(errors="surrogateescape")
    good, stray = _count_bytes(text)
    whole_lines = "\n".join(line for line in text.splitlines() if not _STRAY.search(line))
    return good >= 3 * stray or bool(
        _SURELY_UTF8.search(whole_lines) or (good and not _STRAY_IN_RUN.search(text))
    )


def _as_utf8(line: bytes, where: str) -> bytes | str:
    text = line.decode(errors="surrogateescape")
    good, stray = _count_bytes(text)
    if stray > max(good, 1):
        return line
    if stray:
        logger.warning("%s: a byte that is not UTF-8 is read as Windows-1252", where)
    return _STRAY.sub(lambda m: bytes([ord(m[0]) & 255]).decode(DEFAULT_PAGE, "replace"), text)


def _unicode_encoding(raw: bytearray) -> str:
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
