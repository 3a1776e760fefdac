"""Any events, written in any form, come back the same."""

import csv
import io
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from label_files import split, textgrid

from pulse.labels import FORMS, read_labels


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def delimited(header, row, delimiter=","):
    def text(events):
        stream = io.StringIO()
        body = [row(name, a, b, label) for name, a, b, label in events]
        csv.writer(stream, delimiter=delimiter).writerows([header.split(",")] * bool(header) + body)
        return stream.getvalue()

    return text


# Each form's writer, of events (file, start, end, class), and whether it names the file.
WRITERS = {
    "Praat TextGrid": (lambda events: textgrid([event[1:] for event in events]), False),
    "RTTM": (
        lambda events: "\n".join(
            f"SPEAKER {name[:-4]} 1 {a} {b - a} <NA> <NA> {label} <NA> <NA>"
            for name, a, b, label in events
        ),
        True,
    ),
    "table with --columns": (delimited("", lambda f, a, b, c: (c, b - a, f, a), ";"), True),
    "Sonic Visualiser": (
        delimited("TIME,VALUE,DURATION,LABEL", lambda f, a, b, c: (a, 440, b - a, c)),
        False,
    ),
    "Raven": (
        delimited(
            "Begin Time (s),End Time (s),Begin Path,File Offset (s),Species",
            lambda f, a, b, c: (a, b, f"D:/field/{f}".replace("/", "\\"), a, c),
            "\t",
        ),
        True,
    ),
    "Kaleidoscope": (
        delimited(
            "FOLDER,IN FILE,OFFSET,DURATION,MANUAL ID",
            lambda f, a, b, c: (*f.rpartition("/")[::2], a, b - a, c),
        ),
        True,
    ),
    "DCASE few-shot": (
        delimited("Audiofilename,Starttime,Endtime,Q", lambda f, a, b, c: (f, a, b, "POS")),
        True,
    ),
    "table with a column for each class": (
        delimited(
            "file,start_time,end_time,wren,Сова,c3",
            lambda f, a, b, c: (f, a, b, *(int(c == name) for name in ("wren", "Сова", "c3"))),
        ),
        True,
    ),
    "table": (delimited("filename,onset,offset,event_label", lambda *event: event, "\t"), True),
    "Audacity": (delimited("", lambda f, a, b, c: (a, b, c), "\t"), False),
    "table with no header": (delimited("", lambda *event: event), True),
}
PIECES = st.sampled_from([*"aA12._- ,;'\"#()é鳥я", "Total", "start", "1.5", ".wav", "_labels"])
STEMS = (
    st.lists(PIECES, min_size=1, max_size=4)
    .map("".join)
    .filter(lambda s: s[0] not in ". " and s[-1] != " " and "  " not in s)
)
PATHS = st.tuples(st.sampled_from(["", "site1/", "site2/", "site1/may 2/"]), STEMS).map(
    "{0[0]}{0[1]}.wav".format
)
SPANS = st.dictionaries(
    st.integers(0, 9), st.sampled_from(["wren", "Сова", "c3"]), min_size=1, max_size=3
)


@pytest.mark.parametrize("form", FORMS)
@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
@given(st.dictionaries(PATHS, SPANS, min_size=1, max_size=4))
def test_labels_come_back_as_the_same_events_on_the_same_recordings(form, labelled):
    for folder in ("field", "labels"):
        shutil.rmtree(folder, ignore_errors=True)
    events = {
        name: [
            (name, second + 0.25, second + 0.75, label) for second, label in sorted(spans.items())
        ]
        for name, spans in labelled.items()
    }
    text, names_files = WRITERS[form]
    if names_files:
        tables = {"all.txt": text([event for found in events.values() for event in found])}
    else:
        tables = {f"{name[:-4]}.txt": text(found) for name, found in events.items()}
    columns = "label,duration,file,start" if "--columns" in form else None
    noisy, _ = split(tables, events, columns=columns)
    assert noisy == {name: [event[1:3] for event in found] for name, found in events.items()}
    read = [read_labels(Path("labels", name), columns=columns) for name in tables]
    classes = [e.label for labels in read for found in labels.events.values() for e in found]
    given = [event[3] * ("few-shot" not in form) for found in events.values() for event in found]
    assert {labels.form for labels in read} == {form} and classes == given
