"""Decide from its class whether a row is an event, noise, or neither."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from pulse.errors import PulseError, did_you_mean, some
from pulse.labels.content import Event, Meaning, folded, has_words
from pulse.labels.verdicts import answer

logger = logging.getLogger(__name__)
_DENIAL = re.compile(r"(?:not|non|no)[ _-](?:an? )?(.+)")
_GROUP = re.compile(r"[ _]spp?\.?$")


def wanted_classes(
    events: list[Event], targets: Sequence[str], labels: Path, cure: str
) -> set[str]:
    known = {name for event in events for name in event.names}
    # A class name may itself hold a comma.
    wanted = {
        folded(part)
        for target in targets
        for part in ([target] if folded(target) in known else target.split(","))
    }
    for target in sorted(wanted - known):
        classes = sorted({event.label for event in events if event.label})
        listed = f"its classes are {some(classes, 20)}" if classes else "it has no class column"
        hint = did_you_mean(target, known) or f"; {listed}; {cure}"
        raise PulseError(f"{labels}: no event has the class '{target}'{hint}")
    return wanted


def drop_false_classes(events: dict[str, list[tuple[Path, Event]]], wanted: set[str]) -> None:
    """A guessed column that never names a target may be one of notes, and shows nothing."""
    every = (event for rows in events.values() for _, event in rows)
    trusted = {None, *(event.guessed_from for event in every if wanted & event.names)}
    for rows in events.values():
        rows[:] = [(f, e if e.guessed_from in trusted else replace(e, label="")) for f, e in rows]


def heed_denials(events: dict[str, list[tuple[Path, Event]]]) -> None:
    """Beside the class "wren", "not wren" is no event. Alone, it could be something said."""
    classes = {folded(event.label) for rows in events.values() for _, event in rows}
    denials = {name for name in classes if (m := _DENIAL.fullmatch(name)) and m[1] in classes}
    for rows in events.values() if denials else ():
        rows[:] = [
            (f, replace(e, meaning=Meaning.NO_EVENT) if folded(e.label) in denials else e)
            for f, e in rows
        ]


def doubt_noes(events: dict[str, list[tuple[Path, Event]]]) -> None:
    """If the classes are just a yes and a no, such as 1 and 0, the no may mean "no event"."""
    if {answer(e.label) for rows in events.values() for _, e in rows if e.label} != {True, False}:
        return
    for rows in events.values():
        rows[:] = [
            (f, replace(e, meaning=Meaning.UNSURE))
            if e.meaning is Meaning.EVENT and answer(e.label) is False
            else (f, e)
            for f, e in rows
        ]


def meaning_of(event: Event, wanted: set[str]) -> Meaning:
    """A class that the user asks for is an event, whatever its name suggests."""
    if not wanted:
        return event.meaning
    if wanted & event.names:
        return Meaning.EVENT
    if event.target_in:
        return Meaning.UNSURE
    if event.meaning is Meaning.EVENT:
        is_other = event.label and not any(_may_be(event.label, target) for target in wanted)
        return Meaning.NO_EVENT if is_other else Meaning.UNSURE
    return event.meaning


@cache
def _may_be(label: str, target: str) -> bool:
    """A wren may be what "wrens", "wren song", "passerine sp." or a ditto mark stands for."""
    label = folded(label)
    if not any(map(str.isalnum, label)):
        return True
    return bool(has_words(label, target) or _GROUP.search(label)) and not _DENIAL.fullmatch(label)


def describe_classes(rows: list[tuple[Path, Event]], wanted: set[str]) -> None:
    counts = Counter(
        (e.is_tag, meaning_of(e, wanted), e.label or "no class")
        for _, e in rows
        if e.label or not e.is_tag
    )
    for *kind, title in (
        (False, Meaning.EVENT, "Events"),
        (False, Meaning.UNSURE, "Unsure, so neither events nor noise"),
        (False, Meaning.NO_EVENT, "Not events, so noise"),
        (True, Meaning.EVENT, "Tags that make a file noisy"),
        (True, Meaning.UNSURE, "Unsure tags, which keep a file out of the noise"),
        (True, Meaning.NO_EVENT, "Other tags"),
    ):
        if found := [f"{name} ({n})" for (*own, name), n in counts.most_common() if own == kind]:
            logger.info("%s: %s", title, some(found, 30))
    changed = [(file, e) for file, e in rows if meaning_of(e, wanted) is Meaning.UNSURE]
    for (file, column), count in Counter(
        (f, e.target_in) for f, e in changed if e.target_in
    ).items():
        logger.warning(
            "%s: %d rows name the target only in the column '%s', so they are neither noisy nor "
            "noise; if it holds the classes, name it with --label-column",
            *(file, count, column),
        )
    classless = {
        f for f, e in changed if not (e.label or e.target_in) and e.meaning is Meaning.EVENT
    }
    if classless:
        logger.warning(
            "%s: some events have no class for --target to judge, so they are neither events nor "
            "noise; if a column holds the classes, name it with --label-column",
            some(sorted(classless)),
        )
