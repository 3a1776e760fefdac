"""Tell the code page of text that is not Unicode."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from unicodedata import normalize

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
