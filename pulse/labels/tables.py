"""From the rows of a table with times to events, given each column's role."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from pulse.errors import PulseError
from pulse.io.text import parse_number
from pulse.labels.content import (
    MISSING,
    SAMPLES,
    WHOLE,
    Event,
    Labels,
    Meaning,
    classed_event,
    parse_time,
    read_time,
    refuse_thousands,
)
from pulse.labels.roles import FILE, LABEL, OTHER_NAMES, Roles, column_naming_target, recording_of
from pulse.labels.sheets import ELAN_NOTATION, Row, Sheet, is_total
from pulse.labels.verdicts import VERDICTS, judged, verdict_columns

_RATE = "samplerate sampleratehz samplingrate samplingratehz sr fs".split()
_LOWEST_RATE = 500
_VAGUE = "annotation category calltype tag tags name type text behavior".split()
_SENTENCE = re.compile(r"[^\W\d]+:?( \S+)+")


def _tiers(sheet: Sheet, roles: Roles) -> list[str]:
    """The columns of classes: in ELAN's export, each that is not a time or a file."""
    is_elans = any(map(ELAN_NOTATION.search, sheet.titles.values()))
    if sheet.file.label_column or sheet.file.columns or not (is_elans and roles.label):
        return [roles.label or ""]
    return [
        name
        for name, title in sheet.titles.items()
        if name not in (roles.file, *FILE, *VERDICTS)
        if not re.match(r"(begin time|end time|duration) - ", title, re.I)
    ]


def read_events(
    sheet: Sheet,
    roles: Roles,
    adjust: Callable[[Row, Event], list[Event]] = lambda _, event: [event],
    hint: str = "",
) -> Labels:
    """`adjust` gives the events that a row stands for; `hint` follows a complaint about times."""
    used = {role: name for role, name in vars(roles).items() if name and isinstance(name, str)}
    for name in used.values():
        if any(column.startswith(f"{name}#") for column in sheet.columns):
            raise PulseError(f"{sheet.where}: two columns are named '{name}'; rename one")
    times = [name for name in (roles.start, roles.end or roles.duration) if name]
    in_samples = {sheet.units.get(name) == SAMPLES for name in times}
    if len(in_samples) > 1:
        raise PulseError(f"{sheet.where}: one time counts samples, and the other does not")
    refuse_thousands([(row.where, row[name]) for row in sheet.rows for name in times])
    described = ", ".join(_describe(sheet, role, name) for role, name in used.items())
    tiers, verdicts = _tiers(sheet, roles), [n for n in verdict_columns(sheet) if n != roles.label]
    described += "".join(f" and {sheet.titles[n]}" for n in tiers if n and n != roles.label)
    # The table's own rate counts, since the audio may have been resampled.
    rate = sheet.first(_RATE) if True in in_samples else None
    labels = Labels(
        {} if roles.file else {None: []}, "", described, True in in_samples and not rate
    )
    taken = (*used.values(), *roles.folders, *tiers)
    is_named = sheet.file.label_column or sheet.file.columns
    is_guess = not is_named and (roles.label in _VAGUE or roles.label not in LABEL)
    for row in _data_rows(sheet, roles, times):
        recording = recording_of(sheet, row, roles)
        # Some of DCASE's tables give their own name for the recording's.
        recording = None if recording == sheet.file.path.name else recording
        labels.events.setdefault(recording, [])
        labels.rows.setdefault(recording, []).append(row.cells)
        aliases = [] if sheet.file.label_column else [row[name] for name in OTHER_NAMES]
        event = classed_event(0, 0, ", ".join(filter(None, (row[n] for n in tiers))), aliases)
        event = replace(event, target_in=column_naming_target(sheet, row, taken))
        event = judged(row, event, verdicts)
        is_timeless = all(row[name] in MISSING for name in times)
        if is_timeless and (event.meaning is Meaning.NO_EVENT or (recording and not event.label)):
            if event.target_in:
                labels.add(recording, replace(event, end=WHOLE), row.where)
            continue
        start, *rest = (read_time(row[n], row.where, sheet.units.get(n, "s")) for n in times)
        end = rest[0] if roles.end else start + sum(rest)
        if rate:
            if (hertz := parse_number(row[rate]) or 0) < _LOWEST_RATE:
                raise PulseError(f"{row.where}: '{row[rate]}' is not a sample rate; give it in Hz")
            start, end = start / hertz, end / hertz
        event = replace(event, start=round(start, 6), end=round(end, 6))
        for found in adjust(row, replace(event, guessed_from=roles.label if is_guess else None)):
            labels.add(recording, found, row.where, hint)
    return labels


def _describe(sheet: Sheet, role: str, column: str) -> str:
    title, unit = sheet.titles[column], sheet.units.get(column, "s")
    return (role if title == role else f"{role}={title}") + f" in {unit}" * (unit != "s")


def _data_rows(sheet: Sheet, roles: Roles, times: list[str]) -> Iterator[Row]:
    for row in sheet.rows:
        has_times = all(parse_time(row[name]) is not None for name in times)
        cells = [text for text in row.cells.values() if text]
        is_bare_sum = not any(
            row[name] for name in (roles.start, roles.end, roles.file, roles.label)
        )
        is_last = row is sheet.rows[-1]
        is_footer = len(cells) == 1 and bool(_SENTENCE.fullmatch(row[roles.start]))
        is_sum = is_total(sheet.file, cells, has_times, is_last)
        if not (is_sum or (is_last and (is_bare_sum or is_footer))):
            yield row
