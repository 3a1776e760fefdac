"""What a label form takes, and what it gives."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from pathlib import Path, PurePath
from unicodedata import normalize

from pulse.errors import PulseError

_NO_EVENT = re.compile(
    r"(no|non|not( the| an?)?) ?((bird|bat|animal|whale|target) ?)?"
    r"(call|event|bird|bat|animal|whale|detection|speech|signal|target|vocali[sz]ation)s?"
    r"|no ?(bird ?)?(song|sound)s?"
    r"|none|nothing|absent|neg(ative)?|noise( only)?|(background|ambient)( noise)?"
    r"|sil(ent|ence)?|false (positive|alarm|detection)"
    r"|rauschen|bruit|ruido|шум|噪声|噪音|雑音|ノイズ|소음|잡음"
)
_DOUBT = (
    r"(unk(nown?|n)?|unsure|uncertain|unclear|unid(entified)?|no ?id|not sure|maybe|possibl[ey]"
    r"|probabl[ey]|doubtful|ambiguous|questionable|unconfirmed|ignore|indet(erminate)?|cf\.?"
    r"|unbekannt|unsicher|inconnu|incertain|desconocido|неизвестно|不明|未知|不确定|미상)"
)
_UNSURE = re.compile(
    rf"{_DOUBT}[:,]?( \S+){{0,2}}|(\S+ ){{1,3}}\(?{_DOUBT}\)?|(\S+ ){{0,3}}\S*\?\)?|\?.*"
)
#: What spreadsheets, R and pandas put in an empty cell.
MISSING = ("", "-", "NA", "<NA>", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")


class NotLabels(PulseError):
    """The file is in none of the label forms."""


@dataclass(frozen=True)
class Expected:
    """What the labels are likely to mention, which helps to tell their columns and code page."""

    recordings: Collection[PurePath] = ()
    targets: Collection[str] = ()

    @cached_property
    def stems(self) -> set[str]:
        return {folded(path.stem) for path in self.recordings}

    @cached_property
    def folders(self) -> set[str]:
        return {folded(path.parent.name) for path in self.recordings}

    @cached_property
    def classes(self) -> set[str]:
        return {folded(name) for text in self.targets for name in (text, *text.split(","))}

    @cached_property
    def foreign_names(self) -> set[str]:
        parts = (part for path in self.recordings for part in path.parts)
        return {name for name in (*parts, *self.targets) if not name.isascii()}


@dataclass(frozen=True)
class LabelFile:
    path: Path
    lines: list[str]
    label_column: str | None
    columns: str | None
    expected: Expected
    #: If not, `lines` is the start of a large file, and a form need only say if it is its own.
    is_whole: bool = True

    @cached_property
    def rows(self) -> list[tuple[str, str]]:
        """Each line that is not blank, after its place."""
        numbered = enumerate(self.lines, 1)
        return [(f"{self.path}:{n}", line) for n, line in numbered if re.search(r'[^\s,;"]', line)]


class Meaning(Enum):
    EVENT = "event"
    UNSURE = "unsure"
    NO_EVENT = "no event"


@dataclass(frozen=True)
class Event:
    start: float
    end: float
    #: Its class; empty if it has none.
    label: str
    meaning: Meaning = Meaning.EVENT
    #: Further names by which `--target` finds it.
    aliases: tuple[str, ...] = ()
    #: The column that the class is from, if its title leaves doubt that it holds the classes.
    guessed_from: str | None = None
    #: The recording in which it ends, if that is a later one.
    runs_into: str | None = None
    #: If it outlasts its recording, it goes on in another, which the labels do not name.
    may_run_on: bool = False


@dataclass
class Labels:
    """Events by the recording's name as written; by None if the file names none.

    A recording that is named but has no events is pure noise.
    """

    events: dict[str | None, list[Event]] = field(default_factory=dict)
    form: str = ""
    #: Which column or tier was taken for what, in words.
    columns: str = ""
    #: The times count samples of the recording, not seconds.
    in_samples: bool = False

    def add(self, recording: str | None, event: Event, where: str, hint: str = "") -> None:
        if not 0 <= event.start <= event.end:
            raise PulseError(
                f"{where}: an event from {event.start:g} to {event.end:g} s; "
                f"correct the times{hint}"
            )
        self.events.setdefault(recording, []).append(event)


def folded(text: str) -> str:
    return " ".join(normalize("NFKC", text).casefold().split())


def classed_event(start: float, end: float, label: str, aliases: Iterable[str] = ()) -> Event:
    """An event, unless its class is a word for doubt or for the lack of one."""
    label = "" if label.strip() in MISSING else " ".join(label.split())
    words = folded(re.sub(r"[-_<>\[\]]", " ", label))
    meaning = Meaning.UNSURE if _UNSURE.fullmatch(words) else Meaning.EVENT
    meaning = Meaning.NO_EVENT if _NO_EVENT.fullmatch(words) else meaning
    # A cell may list several classes, and BirdNET joins the Latin and the common name.
    parts = re.split(r"[,;|/+]|(?<=[a-z])_(?=[A-Z])" if " " in label else "[,;|/+]", label)
    names = [name.strip() for name in (*parts, label.rstrip("."), *aliases)]
    others = tuple(name for name in names if name != label and name not in MISSING)
    return Event(round(start, 6), round(end, 6), label, meaning, others)
