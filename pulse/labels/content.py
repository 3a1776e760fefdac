"""What all label formats share: the file that is read, its events, and the notation of times."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property, lru_cache
from pathlib import Path, PurePath
from unicodedata import normalize

from pulse.errors import PulseError
from pulse.io.text import parse_number

# What a label form takes, and what it gives.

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
#: The end of a tag, which is an event that lasts as long as its recording.
WHOLE = math.inf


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
    #: The title of a column, other than that of its class, in which its row names a target.
    target_in: str | None = None

    @property
    def is_tag(self) -> bool:
        return self.end == WHOLE

    @property
    def names(self) -> set[str]:
        aliases = self.aliases if self.meaning is Meaning.EVENT else ()
        return {folded(name) for name in (self.label, *aliases) if name}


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
    #: The cells of each recording's rows, by column, for choosing the held-out recordings.
    rows: dict[str | None, list[dict[str, str]]] = field(default_factory=dict)

    def add(self, recording: str | None, event: Event, where: str, hint: str = "") -> None:
        if not 0 <= event.start <= event.end:
            raise PulseError(
                f"{where}: an event from {event.start:g} to {event.end:g} s; "
                f"correct the times{hint}"
            )
        self.events.setdefault(recording, []).append(event)


def folded(text: str) -> str:
    return " ".join(normalize("NFKC", text).casefold().split())


@lru_cache(4096)
def has_words(text: str, words: str) -> bool:
    """Whether "Dog_barks, far" has "dog bark"."""
    text, words = (" ".join(re.findall(r"[^\W_]+", folded(x))) for x in (text, words))
    # Chinese and Japanese put no spaces between words.
    is_unspaced = re.search("[\u3040-\u9fff]", words) and words in text
    return bool(
        words and (is_unspaced or f" {words} " in f" {text} " or f" {words}s " in f" {text} ")
    )


def classes_in(cell: str) -> list[str]:
    """The classes in a cell, which may be a list as Python, JSON or R prints it."""
    if listed := re.fullmatch(r"(?:\[|c?\(|\{)(.*)[])}]|character\(0\)", cell, re.S):
        cell = listed[1] or ""
        if quoted := re.findall(r"""(["'])(.*?)\1(?=\s*,|\s+["']|\s*$)""", cell):
            cell = ",".join(text for _, text in quoted)
    items = (" ".join(item.split()) for item in re.split("[,;|\n\uff0c\uff1b\u3001]", cell))
    # A failed look-up does not say that the file is empty.
    return [item for item in items if item not in MISSING or item == "#N/A"]


def classed_event(start: float, end: float, label: str, aliases: Iterable[str] = ()) -> Event:
    """An event, unless its class is a word for doubt or for the lack of one."""
    label = "" if label.strip() in MISSING else " ".join(normalize("NFC", label).split())
    words = folded(re.sub(r"[-_<>\[\]]", " ", label))
    meaning = Meaning.UNSURE if _UNSURE.fullmatch(words) else Meaning.EVENT
    meaning = Meaning.NO_EVENT if _NO_EVENT.fullmatch(words) else meaning
    # A cell may list several classes, and BirdNET joins the Latin and the common name.
    parts = re.split(r"[,;|/+]|(?<=[a-z])_(?=[A-Z])" if " " in label else "[,;|/+]", label)
    names = [name.strip() for name in (*parts, *classes_in(label), label.rstrip("."), *aliases)]
    others = tuple(name for name in dict.fromkeys(names) if name != label and name not in MISSING)
    return Event(round(start, 6), round(end, 6), label, meaning, others)


def tag_event(name: str, aliases: Iterable[str] = ()) -> Event:
    if re.fullmatch(r"#[A-Z/0]+[!?]?|#{3,}", name):  # A spreadsheet's error.
        return Event(0, WHOLE, name, Meaning.UNSURE)
    return classed_event(0, WHOLE, name, aliases)


# Times as people and programs write them.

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
