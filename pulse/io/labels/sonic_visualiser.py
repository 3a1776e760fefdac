"""Sonic Visualiser's layers of regions or instants, as CSV with a header, or as .svl."""

from xml.etree import ElementTree

from pulse.errors import PulseError
from pulse.io.labels.content import LabelFile, Labels, classed_event
from pulse.io.labels.roles import Roles, label_column, read_events
from pulse.io.labels.sheet import with_header
from pulse.io.labels.times import SAMPLES, read_time

_COLUMNS = {"time", "frame", "value", "duration", "level", "label", ""}


def read(file: LabelFile) -> Labels | None:
    if any("<sv>" in line for _, line in file.rows[:5]):
        return _read_layer(file) if file.is_whole else Labels()
    sheet = with_header(
        file, lambda n: n <= _COLUMNS and n & {"time", "frame"} and n & {"duration", "label"}
    )
    if not sheet:
        return None
    start, duration = sheet.first(["time"]) or "frame", sheet.first(["duration"])
    if start == "frame":
        sheet.units |= {"frame": SAMPLES, "duration": SAMPLES}
    return read_events(sheet, Roles(start, None, duration, label=label_column(sheet, start)))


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
