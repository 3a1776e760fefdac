"""Tell which column of a table is which: a time, the file, its folder or the class."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain

from pulse.audio.folders import has_media_suffix
from pulse.errors import PulseError, some
from pulse.labels.content import (
    MISSING,
    folded,
    has_words,
    parse_time,
)
from pulse.labels.sheets import Row, Sheet
from pulse.labels.verdicts import VERDICTS, answer

# Column names, best first.
START = (
    "begintime onset starttime start begin onsettime tstart from tmin xmin timestart eventstart "
    "startoffset timemin mint starttimestamp begintimestamp"
).split()
END = (
    "endtime end offset stoptime stop offsettime tend to tmax xmax timeend eventend endoffset "
    "timemax maxt stoptimestamp endtimestamp"
).split()
FILE = (
    "beginfile beginpath filename file audiofilename audiofile soundfiles recording filepath path "
    "wav audio fileid infile soundfile wavfile wavfilename audiopath audiofilepath notatedpath "
    "recordingid recordingname fname ytid"
).split()
LABEL = (
    "eventlabel label species annotation class event speciescode commonname category calltype tag "
    "tags name type text labels speciesebirdcode ebirdcode scientificname classname manualid "
    "autoid top1match behavior speciesid classid positivelabels"
).split()
_FOLDER = ("folder", "subfolder", "directory", "dir")
_SITE = ("site", "station", "recorder", "deployment")
NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
_MAY_NAME_FILES = re.compile(
    r".*(file|clip|segment|rec|audio|sound|wav|item|utt|video|fname|ytid).*"
)
OTHER_NAMES = "species speciescode commonname scientificname speciesebirdcode ebirdcode".split()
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


def folder_columns(sheet: Sheet, file: str | None) -> tuple[str, ...]:
    folder = sheet.first(_FOLDER) or _site_column(sheet, file)
    return (folder,) if folder else ()


def _site_column(sheet: Sheet, file: str | None) -> str | None:
    """Recorders name files after the time, so sites share names, and only this tells them apart."""
    site = sheet.first(_SITE)
    pairs = {(row[file], row[site]) for row in sheet.rows if row[site]}
    names_folders = any(folded(name) in sheet.file.expected.folders for _, name in pairs)
    return site if names_folders or len(dict(pairs)) < len(pairs) else None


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


def column_naming_target(sheet: Sheet, row: Row, taken: Collection[str | None]) -> str | None:
    """The title of a column, other than those `taken`, in which the row names a target."""
    targets = sheet.file.expected.classes
    for column, cell in row.cells.items() if targets else ():
        # A reviewer's word overrules the program's.
        is_overruled = row["manualid"] and re.match(r"autoid|top\d|alternate", column)
        if column in taken or column in FILE or is_overruled or has_media_suffix(cell):
            continue
        title = sheet.titles.get(column) or column
        if folded(title) in targets and cell not in MISSING and answer(cell) is not False:
            if folded(cell) != "unk":
                return title
        elif parse_time(cell) is None and any(has_words(cell, target) for target in targets):
            return title
    return None


def recording_of(sheet: Sheet, row: Row, roles: Roles) -> str | None:
    if not roles.file:
        return None
    if not (name := row[roles.file]):
        raise PulseError(f"{row.where}: the row names no recording; fill in its file name")
    if name not in sheet.file.expected.stems:
        name = _as_whole_number(name, sheet.file.expected.stems)
    if roles.file == "ytid":
        name = _audioset_clip(
            name, parse_time(row[roles.start]) or 0, parse_time(row[roles.end]) or 0, sheet
        )
    has_folder = re.search(r"[/\\]", name)
    return name if has_folder else "/".join([*filter(None, (row[c] for c in roles.folders)), name])


def _as_whole_number(name: str, stems: set[str]) -> str:
    """pandas and spreadsheets write the name 1200 as 1200.0 or 1,200."""
    if re.fullmatch(r"[1-9]\d{0,2}([\s,.'\u2019]\d{3})+", name):
        plain, decimal = re.sub(r"\D", "", name), re.sub(r"[.,]000$", "", name)
        # 7.000 may be seven, too.
        if plain in stems:
            return name if decimal in stems else plain
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name)


def _audioset_clip(video: str, start: float, end: float, sheet: Sheet) -> str:
    """AudioSet has no audio, and each program that fetches it names the clips in its own way."""
    times = [f"_{start:{form}}_{end:{form}}" for form in (".0f", ".1f", ".3f")]
    times += [f"_{1000 * start:.0f}_{1000 * end:.0f}", f"_{start:.0f}", f"_{1000 * start:.0f}"]
    names = (f"{y}{video}{time}" for time in (*times, f"_{start:06.0f}", "") for y in ("", "Y"))
    return next((name for name in names if name.casefold() in sheet.file.expected.stems), video)
