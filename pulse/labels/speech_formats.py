"""The label files of speech research: Praat's TextGrid and RTTM."""

import re
from collections.abc import Iterator
from dataclasses import replace

from pulse.errors import PulseError, some
from pulse.labels.content import (
    MISSING,
    Event,
    LabelFile,
    Labels,
    Meaning,
    classed_event,
    folded,
    parse_time,
    read_time,
)

# Praat itself reads only the quoted texts and the free-standing numbers.
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|!.*|(?<![^\s=])([-+.\d]\S*)')
# What forced aligners call a pause.
_PAUSES = ("sp", "pau", "h#", "<p:>", "<eps>")


class _Tokens:
    def __init__(self, file: LabelFile) -> None:
        self.where, self._path = str(file.path), file.path
        self._found = self._scan("\n".join(file.lines))

    def _scan(self, text: str) -> Iterator[re.Match[str]]:
        line, position = 1, 0
        for match in _TOKEN.finditer(text):
            line, position = line + text.count("\n", position, match.start()), match.start()
            self.where = f"{self._path}:{line}"
            if match.lastindex:
                yield match

    def _next(self, group: int) -> str:
        if (match := next(self._found, None)) is None or match[group] is None:
            raise PulseError(f"{self.where}: the TextGrid is cut short or damaged; save it again")
        return match[group]

    def text(self) -> str:
        return self._next(1).replace('""', '"')

    def number(self) -> float:
        return read_time(self._next(2), self.where)

    def finish(self) -> None:
        if next(self._found, None):
            raise PulseError(f"{self.where}: the TextGrid has more than it declares; save it again")


def read_textgrid(file: LabelFile) -> Labels | None:
    """Praat's TextGrid, long or short. The intervals and points that have text are events."""
    start = " ".join(line for _, line in file.rows[:5])
    if not re.search(r'"ooTextFile.*"TextGrid"', start):
        return None
    if not file.is_whole:
        return Labels()
    tokens = _Tokens(file)
    while tokens.text() != "TextGrid":
        pass
    _, _, count = (tokens.number() for _ in range(3))
    tiers = [_read_tier(tokens) for _ in range(int(count))]
    tokens.finish()
    if wanted := file.label_column:
        names = [name for name, _ in tiers]
        if not (tiers := [tier for tier in tiers if folded(tier[0]) == folded(wanted)]):
            raise PulseError(f"{file.path}: no tier '{wanted}' among {some(names, 20)}")
    labels = Labels({None: []}, columns="tiers " + ", ".join(name for name, _ in tiers))
    for where, event in (item for _, items in tiers for item in items):
        labels.add(None, event, where)
    return labels


def _read_tier(tokens: _Tokens) -> tuple[str, list[tuple[str, Event]]]:
    has_intervals, name = tokens.text() == "IntervalTier", tokens.text()
    _, _, count = (tokens.number() for _ in range(3))
    events = []
    for _ in range(int(count)):
        start = tokens.number()
        end = tokens.number() if has_intervals else start
        if text := tokens.text().strip():
            event = classed_event(start, end, text, [name])
            event = replace(event, meaning=Meaning.NO_EVENT) if text in _PAUSES else event
            events.append((tokens.where, event))
    return name, events


_MEANINGS = {
    **dict.fromkeys(("SPEAKER", "LEXEME", "NON-LEX"), Meaning.EVENT),
    **dict.fromkeys(("NOSCORE", "NO_RT_METADATA"), Meaning.UNSURE),
    "NON-SPEECH": Meaning.NO_EVENT,
}
# These describe the speakers and the structure of what is said, not sounds.
_OTHER_TYPES = ("SPKR-INFO", "SEGMENT", "FILLER", "EDIT", "IP", "SU", "CB", "A/P")


def read_rttm(file: LabelFile) -> Labels | None:
    """Type, recording, channel, start, duration, word, subtype, speaker, and one or two more."""
    if not any(_is_line(line.split()) for _, line in file.rows[:30]):
        return None
    labels = Labels()
    for where, line in file.rows:
        fields = line.split()
        kind = fields[0].upper()
        if kind.startswith((";", "#")) or kind in _OTHER_TYPES:
            continue
        if kind not in _MEANINGS or len(fields) < 8:
            raise PulseError(
                f"{where}: an RTTM line has a type such as SPEAKER, and nine or ten fields"
            )
        channel = _channel_field(fields, where)
        start, length = (read_time(text, where) for text in fields[channel + 1 : channel + 3])
        _, subtype, speaker = fields[channel + 3 : channel + 6]
        label = next((text for text in (speaker, subtype) if text not in MISSING), "")
        event = Event(round(start, 6), round(start + length, 6), label, _MEANINGS[kind])
        labels.add(" ".join(fields[1:channel]), event, where)
    return labels


def _is_line(fields: list[str]) -> bool:
    is_typed = len(fields) >= 8 and fields[0].upper() in (*_MEANINGS, *_OTHER_TYPES)
    return (
        is_typed
        and (fields[0].isupper() or "<NA>" in fields)
        and any(text == "<NA>" or parse_time(text) is not None for text in fields)
    )


def _channel_field(fields: list[str], where: str) -> int:
    """A name should hold no space, but some do. So the start and the duration are sought."""
    is_time = [parse_time(text) is not None for text in fields]
    places = [
        place
        for place in range(2, len(fields) - 5)
        if is_time[place + 1 : place + 4] == [True, True, False]
    ]
    if len(fields) > 10 and not places:
        raise PulseError(f"{where}: an RTTM line has nine or ten fields, not {len(fields)}")
    marked = [place for place in places if fields[place + 3] == "<NA>"]
    return (marked or places or [2])[0]
