"""From a table's rows to events, once it is known which column plays which role."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

from pulse.errors import PulseError, some
from pulse.io.folders import has_media_suffix
from pulse.io.labels.content import MISSING, Event, Labels, Meaning, classed_event, folded
from pulse.io.labels.sheet import Row, Sheet, is_total
from pulse.io.labels.times import SAMPLES, parse_time, read_time, refuse_thousands
from pulse.io.labels.verdicts import VERDICTS, judged

# Column names, best first.
FILE = (
    "beginfile beginpath filename file audiofilename audiofile soundfiles recording filepath path "
    "wav audio fileid infile soundfile wavfile wavfilename audiopath audiofilepath notatedpath "
    "recordingid recordingname"
).split()
LABEL = (
    "eventlabel label species annotation class event speciescode commonname category calltype tag "
    "tags name type text labels speciesebirdcode ebirdcode scientificname classname manualid "
    "autoid top1match behavior speciesid classid positivelabels"
).split()
_VAGUE = "annotation category calltype tag tags name type text behavior".split()
_MAY_NAME_FILES = re.compile(
    r".*(file|clip|segment|rec|audio|sound|wav|item|utt|video|fname|ytid).*"
)
_SENTENCE = re.compile(r"[^\W\d]+:?( \S+)+")
_OTHER_NAMES = "species speciescode commonname scientificname speciesebirdcode ebirdcode".split()
NOT_LABEL = re.compile(
    r"selection|view|channel|end(file|path)|folder|indir|site|annotator|observer|index|id|selec"
    r"|.*(date|time|freq).*"
)


@dataclass(frozen=True)
class Roles:
    """A row with neither an end nor a duration is an instant."""

    start: str
    end: str | None = None
    duration: str | None = None
    file: str | None = None
    #: The columns that hold the file's folders, outermost first.
    folders: tuple[str, ...] = ()
    label: str | None = None


def file_column(sheet: Sheet) -> str | None:
    def names_files(column: str) -> bool:
        values = sheet.values(column)
        return 2 * sum(map(has_media_suffix, values)) > len(values)

    filled = [
        name for name in FILE if name in sheet.columns and (sheet.values(name) or not sheet.rows)
    ]
    by_stem = (n for n in sheet.columns if _MAY_NAME_FILES.fullmatch(n) and names_stems(sheet, n))
    return next(chain(filter(names_files, [*filled, *sheet.columns]), filled, by_stem), None)


def names_stems(sheet: Sheet, column: str) -> bool:
    """Whether it names a recording, with no suffix. A bare number could count anything."""
    words = (folded(value) for value in sheet.values(column) if parse_time(value) is None)
    return not sheet.file.expected.stems.isdisjoint(words)


def label_column(sheet: Sheet, *taken: str | None) -> str | None:
    """The one that the user names, or a usual one, or the first other that holds words."""
    if wanted := sheet.file.label_column:
        # Raven leaves its users' columns out of a table with no selections.
        if not sheet.titled(wanted) and sheet.rows:
            raise PulseError(
                f"{sheet.where}: no column '{wanted}' among "
                f"{some(list(sheet.titles.values()), 20)}; see --label-column"
            )
        return sheet.titled(wanted)
    free = [name for name in sheet.columns if name not in (*taken, *FILE)]
    usual = (name for name in LABEL if name in free and sheet.values(name))
    worded = (
        name
        for name in free
        if not NOT_LABEL.fullmatch(name) and name not in VERDICTS
        if any(re.search(r"[^\W\d]", v) and parse_time(v) is None for v in sheet.values(name))
    )
    return next(usual, None) or sheet.first(LABEL) or next(worded, None)


def read_events(
    sheet: Sheet,
    roles: Roles,
    adjust: Callable[[Row, Event], list[Event]] = lambda _, event: [event],
    hint: str = "",
) -> Labels:
    """`adjust` gives the events that a row stands for; `hint` follows a complaint about times."""
    used = {role: name for role, name in vars(roles).items() if name and isinstance(name, str)}
    for name in used.values():
        if sheet.columns.count(name) > 1:
            raise PulseError(f"{sheet.where}: two columns are named '{name}'; rename one")
    times = [name for name in (roles.start, roles.end or roles.duration) if name]
    in_samples = {sheet.units.get(name) == SAMPLES for name in times}
    if len(in_samples) > 1:
        raise PulseError(f"{sheet.where}: one time counts samples, and the other does not")
    refuse_thousands([(row.where, row[name]) for row in sheet.rows for name in times])
    described = ", ".join(_describe(sheet, role, name) for role, name in used.items())
    labels = Labels({} if roles.file else {None: []}, "", described, in_samples.pop())
    is_named = sheet.file.label_column or sheet.file.columns
    is_guess = not is_named and (roles.label in _VAGUE or roles.label not in LABEL)
    for row in _data_rows(sheet, roles, times):
        recording = _recording(row, roles)
        # Some of DCASE's tables give their own name for the recording's.
        recording = None if recording == sheet.file.path.name else recording
        labels.events.setdefault(recording, [])
        aliases = [] if sheet.file.label_column else [row[name] for name in _OTHER_NAMES]
        event = judged(row, classed_event(0, 0, row[roles.label], aliases), roles.label)
        is_timeless = all(row[name] in MISSING for name in times)
        if is_timeless and (event.meaning is Meaning.NO_EVENT or (recording and not event.label)):
            continue
        start, *rest = (read_time(row[n], row.where, sheet.units.get(n, "s")) for n in times)
        end = rest[0] if roles.end else start + sum(rest)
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


def _recording(row: Row, roles: Roles) -> str | None:
    if not roles.file:
        return None
    if not (name := row[roles.file]):
        raise PulseError(f"{row.where}: the row names no recording; fill in its file name")
    has_folder = re.search(r"[/\\]", name)
    return name if has_folder else "/".join([*filter(None, (row[c] for c in roles.folders)), name])
