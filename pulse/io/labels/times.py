"""Times as people and programs write them."""

import re
from collections.abc import Sequence
from unicodedata import normalize

from pulse.errors import PulseError
from pulse.io.text import parse_number

SAMPLES = "samples"
#: Each unit's spellings, and its seconds. Samples are converted once the rate is known.
_UNITS = {
    "s": (r"s|secs?|seconds?|sek|\u0441|сек|秒|초|ss\.msec|(h?h:)?m?m:ss(\.\w+)?", 1),
    "ms": (r"ms|msecs?|millis(econds?)?|мс", 1e-3),
    "min": (r"mins?|minutes?", 60),
    SAMPLES: (r"samp(les?)?", 1),
}
UNIT_PATTERN = "|".join(spellings for spellings, _ in _UNITS.values())
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d]+)\.?")
_GROUPED = re.compile(r"\d{1,3}([ ,.'\u2019])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def unit_named(text: str) -> str | None:
    text = text.strip("()[] .").lower()
    return next((u for u, (spellings, _) in _UNITS.items() if re.fullmatch(spellings, text)), None)


def parse_time(text: str, unit: str = "s") -> float | None:
    text = normalize("NFKC", text).strip().lower().removeprefix("'")
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    if (match := _WITH_UNIT.fullmatch(text)) and unit_named(match[2]) not in (None, SAMPLES):
        text, unit = match[1], unit_named(match[2]) or unit
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    value = parse_number(text)
    return None if value is None else value * _UNITS[unit][1]


def read_time(text: str, where: str, unit: str = "s") -> float:
    if (value := parse_time(text, unit)) is None:
        raise PulseError(f"{where}: '{text}' is not a time; give seconds, as in 12.5")
    return value


def refuse_thousands(times: Sequence[tuple[str, str]]) -> None:
    """1,234 is no decimal in a file whose other times have points. Each time follows its place."""
    marks = {
        m[0]
        for _, t in times
        if not _THOUSANDS.fullmatch(t) and (m := re.findall(r"[.,](?=\d+$)", t))
    }
    for where, text in times:
        if marks and _THOUSANDS.fullmatch(text) and text[-4] not in marks:
            raise PulseError(
                f"{where}: '{text}' could be thousands or a decimal; write times with no "
                "thousands separator"
            )
