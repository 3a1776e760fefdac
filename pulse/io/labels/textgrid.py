"""Praat's TextGrid, long or short. The intervals and points that have text are events."""

import re
from collections.abc import Iterator
from dataclasses import replace

from pulse.errors import PulseError, some
from pulse.io.labels.content import Event, LabelFile, Labels, Meaning, classed_event, folded
from pulse.io.labels.times import read_time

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


def read(file: LabelFile) -> Labels | None:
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
