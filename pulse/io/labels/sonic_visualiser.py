"""Sonic Visualiser's layers of regions or instants, as CSV with a header, or as .svl."""

from xml.etree import ElementTree

from pulse.errors import PulseError
from pulse.io.labels.content import LabelFile, Labels, classed_event
from pulse.io.labels.headed_table import is_header
from pulse.io.labels.roles import Roles, file_column, label_column, read_events
from pulse.io.labels.sheet import with_header
from pulse.io.labels.times import SAMPLES, read_time

_COLUMNS = {"time", "frame", "value", "duration", "level", "label", ""}


def read(file: LabelFile) -> Labels | None:
    if any("<sv>" in line for _, line in file.rows[:5]):
        return _read_layer(file) if file.is_whole else Labels()
    sheet = with_header(file, _is_header)
    if not sheet:
        return None
    start, duration = sheet.first(["time"]) or "frame", sheet.first(["duration"])
    if start == "frame":
        sheet.units |= {"frame": SAMPLES, "duration": SAMPLES}
    recording = file_column(sheet)
    label = label_column(sheet, start, duration, recording)
    return read_events(sheet, Roles(start, None, duration, recording, label=label))


def _is_header(names: set[str]) -> bool:
    # Beside a date, a time is the time of day.
    if not names & {"time", "frame"} or "date" in names or is_header(names):
        return False
    return "duration" in names or ("label" in names and names <= _COLUMNS)


def _read_layer(file: LabelFile) -> Labels:
    try:
        root = ElementTree.fromstring("\n".join(file.lines).strip())
    except ElementTree.ParseError as error:
        raise PulseError(f"{file.path}: {error}; export the layer again") from error
    where, labels = str(file.path), Labels({None: []})
    rates = {model.get("dataset"): model.get("sampleRate", "") for model in root.iter("model")}
    for dataset in root.iter("dataset"):
        if not (rate := read_time(rates.get(dataset.get("id")) or "0", where)):
            raise PulseError(f"{where}: a layer has no sample rate; export it again")
        for point in dataset.iter("point"):
            start = read_time(point.get("frame", ""), where) / rate
            end = start + read_time(point.get("duration", "0"), where) / rate
            labels.add(None, classed_event(start, end, point.get("label", "")), where)
    return labels
