"""Check a table that gives its times twice: as samples and seconds, or as ends and durations."""

import logging
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pulse.errors import PulseError
from pulse.labels.content import SAMPLES, Event, parse_time
from pulse.labels.roles import END, START, Roles
from pulse.labels.sheets import Row, Sheet, name_and_unit

logger = logging.getLogger(__name__)
_LEAST_TOLERANCE_SECONDS = 0.02
# Numbers that are this many times the seconds are in a unit that their title does not give.
_FINER_UNIT = 10


class _Pair(NamedTuple):
    """What two columns say of one time."""

    row: Row
    column: str
    used: float
    other: float


def agreed(sheet: Sheet, roles: Roles) -> Roles:
    """The columns to read, with seconds before samples. Raises if others contradict them."""
    if sheet.file.columns or not sheet.file.is_whole:
        return roles
    starts, ends = _columns(sheet, START), _columns(sheet, [n for n in END if n != "offset"])
    if _counts_samples(sheet, roles.start) and roles.end:
        starts += _clocks(sheet, "start|begin|onset", starts)
        ends += _clocks(sheet, "end|stop", ends)
        # The audio may have been resampled since it was labelled.
        seconds = [[n for n in names if not _counts_samples(sheet, n)] for names in (starts, ends)]
        if all(seconds):
            roles = replace(roles, start=seconds[0][0], end=seconds[1][0])
    rivals = [(roles.start, name) for name in starts if name != roles.start]
    rivals += [(roles.end, name) for name in ends if roles.end and name != roles.end]
    by_unit: dict[tuple[str, bool], list[_Pair]] = defaultdict(list)
    for used, other in rivals:
        for row in sheet.rows:
            first, second = _time(sheet, row, used), _time(sheet, row, other)
            if first is not None and second is not None:
                key = sheet.units.get(other, ""), ":" in row[other]
                by_unit[key].append(_Pair(row, other, first, second))
    for pairs in by_unit.values():
        _check(sheet, roles, pairs)
    for name in _columns(sheet, ["duration", "dur", "deltatime"]) if roles.end else ():
        _check_durations(sheet, roles, name)
    return roles


def check_rate(
    file: Path, events: list[Event], rows: list[dict[str, str]], seconds: float, rate: int
) -> None:
    """Durations beside `events` in samples show whether those count at the recording's rate."""
    for event, row in zip(events, rows, strict=True) if len(events) == len(rows) else ():
        if not (duration := parse_time(cell := row.get("duration", ""))):
            continue
        step = max(_LEAST_TOLERANCE_SECONDS, 0.1 ** len(re.sub(r"^[^.,]*.?|\D", "", cell)))
        # The event's or the recording's, in seconds, milliseconds or samples.
        lengths = (event.end - event.start) / rate, seconds
        if all(abs(duration - unit * x) > step for x in lengths for unit in (1, 1000, rate)):
            raise PulseError(
                f"{file}: duration {cell} disagrees with samples {event.start:.0f} to "
                f"{event.end:.0f} at the recording's {rate} Hz; correct it, or add a column "
                "sample_rate with the rate that was labelled"
            )


def _columns(sheet: Sheet, names: list[str]) -> list[str]:
    """Those with such a title, in any unit, that hold times."""
    return [
        column
        for column in sheet.columns
        if name_and_unit(sheet.titles[column])[0] in names
        if any(parse_time(cell) is not None for cell in sheet.values(column))
    ]


def _clocks(sheet: Sheet, words: str, known: list[str]) -> list[str]:
    """The columns of h:mm:ss whose titles begin so, such as start_hms."""
    return [
        column
        for column in sheet.columns
        if re.match(words, column) and column not in known
        if any(":" in cell and parse_time(cell) is not None for cell in sheet.values(column))
    ]


def _counts_samples(sheet: Sheet, column: str) -> bool:
    return sheet.units.get(column) == SAMPLES


def _time(sheet: Sheet, row: Row, column: str | None) -> float | None:
    return parse_time(row[column], sheet.units.get(column or "", "s"))


def _tolerance(sheet: Sheet, *columns: str | None) -> float:
    """A column is rounded to its most decimals."""
    steps = [_LEAST_TOLERANCE_SECONDS]
    for column in filter(None, columns):
        digits = max(
            (len(d) for c in sheet.values(column) for d in re.findall(r"[.,](\d+)", c)), default=0
        )
        if not _counts_samples(sheet, column):
            steps.append((parse_time("1", sheet.units.get(column, "s")) or 1) * 0.1**digits)
    return max(steps)


def _by_recording(pairs: list[_Pair], roles: Roles) -> list[list[_Pair]]:
    groups = defaultdict(list)
    for pair in pairs:
        groups[pair.row[roles.file]].append(pair)
    return list(groups.values())


def _first_misfit(pairs: list[_Pair], tolerance: float) -> _Pair | None:
    last = max(pairs, key=lambda pair: pair.used)
    scale = last.other / last.used if last.used else 1
    scale = scale if scale >= _FINER_UNIT and ":" not in last.row[last.column] else 1
    return next((p for p in pairs if abs(p.other / scale - p.used) >= 0.999 * tolerance), None)


def _check(sheet: Sheet, roles: Roles, pairs: list[_Pair]) -> None:
    tolerance = _tolerance(sheet, roles.start, roles.end, *{pair.column for pair in pairs})
    shifted = None
    for own in _by_recording(pairs, roles):
        if misfit := _first_misfit(own, tolerance):
            shifts = [pair.other - pair.used for pair in own]
            # A second clock, such as the time of day, only starts earlier.
            if min(shifts) < 0 or max(shifts) - min(shifts) >= tolerance or len(own) == 1:
                raise PulseError(_complaint(sheet, roles, misfit))
            shifted = shifted or misfit
    if shifted:
        logger.warning("%s", _complaint(sheet, roles, shifted, ", which are used"))


def _check_durations(sheet: Sheet, roles: Roles, column: str) -> None:
    pairs = []
    for row in sheet.rows:
        start, end, length = (_time(sheet, row, name) for name in (roles.start, roles.end, column))
        if start is not None and end is not None and length is not None:
            pairs.append(_Pair(row, column, end - start, length))
    if _counts_samples(sheet, roles.start) and not _counts_samples(sheet, column):
        return
    # Each of the three is rounded.
    tolerance = 1.5 * _tolerance(sheet, roles.start, roles.end, column)
    for own in _by_recording(pairs, roles):
        last = max(_time(sheet, pair.row, roles.end) or 0 for pair in own)
        is_recordings = len({pair.other for pair in own}) == 1 and own[0].other > last - tolerance
        if not is_recordings and (misfit := _first_misfit(own, tolerance)):
            raise PulseError(_complaint(sheet, roles, misfit))


def _complaint(sheet: Sheet, roles: Roles, pair: _Pair, outcome: str = "") -> str:
    used = {role: name for role in ("start", "end", "duration") if (name := getattr(roles, role))}
    cells = " and ".join(f"{sheet.titles[name]} {pair.row[name]}" for name in used.values())
    option = ",".join(f"{role}={sheet.titles[name]}" for role, name in used.items())
    return (
        f"{pair.row.where}: {sheet.titles[pair.column]} {pair.row[pair.column]} disagrees with "
        f"{cells}{outcome}; correct the table, or name the right columns, as in "
        f"--columns '{option}'"
    )
