"""When a recording began, from its file's name or its metadata."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

_ZONE = r"(?P<zone>Z|[+-]\d\d?(:?\d\d)?)?"
_TIME = r"(?P<hour>\d\d)[:.-](?P<minute>\d\d)[:.-](?P<second>\d\d)"
_ISO = rf"(?P<year>\d{{4}})\D(?P<month>\d\d)\D(?P<day>\d\d)[T ]{_TIME}(\.(?P<part>\d+))?{_ZONE}"
# AudioMoth and Wildlife Acoustics: 20240501_053000, with any milliseconds after it.
_NAME = (
    r"(?<!\d)(?P<year>(19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)[_$T-]"
    r"(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)(_(?P<part>\d{3}))?(?!\d)"
)
_AUDIOMOTH = (
    rf"Recorded at {_TIME}(\.(?P<part>\d+))? (?P<day>\d\d)/(?P<month>\d\d)/(?P<year>\d{{4}}) "
    rf"\(UTC{_ZONE}\)"
)


def start_time(name: str, tags: Mapping[str, str]) -> datetime | None:
    """It has a time zone only if the metadata gives one. `tags` are those of `Metadata`."""
    stated = next(_stated_times(tags), None)
    named = _parsed(re.search(_NAME, name))
    # The parts of a split file may all carry the whole file's metadata.
    if named and not (stated and abs(stated.replace(tzinfo=None) - named) < timedelta(seconds=1)):
        return named
    return stated


def _stated_times(tags: Mapping[str, str]) -> Iterator[datetime]:
    tags = {name.lower(): value for name, value in tags.items()}
    broadcast = f"{tags.get('origination_date')} {tags.get('origination_time')}"
    for pattern, text, zone in (
        (rf"(?m)^Timestamp:\s*{_ISO}", tags.get("guano", ""), None),
        (_AUDIOMOTH, tags.get("comment", ""), UTC),
        (_ISO, broadcast, None),
        (_ISO, tags.get("creation_time", ""), None),
        (_ISO, tags.get("date", ""), None),
    ):
        if time := _parsed(re.search(pattern, text), zone):
            yield time


def _parsed(match: re.Match[str] | None, zone: timezone | None = None) -> datetime | None:
    if match:
        with suppress(ValueError):  # No such day, or no such zone.
            if text := match.groupdict().get("zone"):
                zone = _zone(text)
            year, month, day = (int(match[key]) for key in ("year", "month", "day"))
            hour, minute, second = (int(match[key]) for key in ("hour", "minute", "second"))
            microsecond = int((match["part"] or "").ljust(6, "0")[:6])
            return datetime(year, month, day, hour, minute, second, microsecond, zone)
    return None


def _zone(text: str) -> timezone:
    digits = text[1:].replace(":", "") or "0"
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return timezone((-1 if text[0] == "-" else 1) * timedelta(hours=hours, minutes=minutes))
