"""Any table whose header names a start, and an end or a duration: DCASE's and BirdNET's too."""

from pulse.io.labels.content import LabelFile, Labels, folded
from pulse.io.labels.roles import Roles, file_column, label_column, read_events
from pulse.io.labels.sheet import Sheet, with_header

# Column names, best first.
_START = (
    "begintime onset starttime start begin onsettime tstart from tmin xmin timestart eventstart "
    "startoffset timemin mint"
).split()
_END = (
    "endtime end offset stoptime stop offsettime tend to tmax xmax timeend eventend endoffset "
    "timemax maxt"
).split()
_DURATION = ("duration", "dur", "deltatime", "length")
_FOLDER = ("folder", "subfolder", "directory", "dir")
_SITE = ("site", "station", "recorder", "deployment")


def is_header(names: set[str]) -> bool:
    if names.intersection(_START):
        return bool(names & {*_END, *_DURATION})
    return {"offset", "duration"} <= names


def read(file: LabelFile) -> Labels | None:
    sheet = with_header(file, is_header)
    return read_events(sheet, find_roles(sheet)) if sheet else None


def find_roles(sheet: Sheet) -> Roles:
    start = sheet.first(_START) or "offset"
    ends = ["offset", *_END] if start == "onset" else [name for name in _END if name != start]
    end, file = sheet.first(ends), file_column(sheet)
    duration = None if end else sheet.first(_DURATION)
    folder = sheet.first(_FOLDER) or _site_column(sheet, file)
    label = label_column(sheet, start, end, duration, file, folder)
    return Roles(start, end, duration, file, (folder,) if folder else (), label)


def _site_column(sheet: Sheet, file: str | None) -> str | None:
    """Recorders name files after the time, so sites share names, and only this tells them apart."""
    site = sheet.first(_SITE)
    pairs = {(row[file], row[site]) for row in sheet.rows if row[site]}
    names_folders = any(folded(name) in sheet.file.expected.folders for _, name in pairs)
    return site if names_folders or len(dict(pairs)) < len(pairs) else None
