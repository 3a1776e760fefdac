"""The exceptions that are not bugs of ours, and words for their messages."""

import difflib
from collections.abc import Iterable, Sequence


class PulseError(Exception):
    """Bad input. The message names the file, the cause and the cure."""


class PulseWarning(UserWarning):
    """The data or the model look wrong."""


class JobsFailed(Exception):
    """A launcher ended with this exit status, and has said why."""

    def __init__(self, status: int) -> None:
        self.status = status


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A hint to append to a message, or nothing if no known word is close."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f"; did you mean '{close[0]}'?" if close else ""


def some(items: Sequence[object], most: int = 3) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def printable(text: str) -> str:
    """Escape control characters, so that a file name cannot break a line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
