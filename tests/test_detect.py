"""`pulse detect`, `Enhancer.events`, and the scoring of their table."""

import csv
import json
import os
from pathlib import Path

import pytest
import soundfile
from helpers import RATE, calls, noise, write

from pulse import Enhancer, PulseError
from pulse.audio.clock import start_time
from pulse.labels import read_labels

NAMES = ["=1+1.wav", "лес/SMA01_20240501_235959.wav"]


def rows_of(path, **options):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **options))


@pytest.fixture
def detect(pulse, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(NAMES):
        audio = 0.2 * noise(3, 1)
        audio[RATE : 2 * RATE] += calls(1, 3 + seed)
        write(Path("in", name), audio)

    def run(*options, status=0):
        found, _, said = pulse("detect", "--model", model, "in", "out.csv", *options)
        assert found == status, said
        return said

    return run


def test_one_table_has_all_recordings_and_python_gives_its_rows(detect, model):
    detect()
    assert sorted(os.listdir()) == [".out.csv.pulse", "in", "out.csv", "out.selections.txt"]
    rows = rows_of("out.csv")
    assert ",".join(rows[0]) == "file,start,end,low_hz,high_hz,class,confidence,clock_time"
    assert list(dict.fromkeys(row["file"] for row in rows)) == [f"./{NAMES[0]}", NAMES[1]]
    last = max((row for row in rows if row["clock_time"]), key=lambda row: float(row["confidence"]))
    assert last["clock_time"][:20] == "2024-05-02T00:00:00." and not rows[0]["clock_time"]
    events = Enhancer(model).events(*soundfile.read(Path("in", NAMES[1])))
    own = [list(row.values())[1:-1] for row in rows if row["file"] == NAMES[1]]
    assert [list(map(str, event.values())) for event in events] == own
    with pytest.raises(PulseError, match="threshold"):
        Enhancer(model).events(noise(1), RATE, threshold=50)
    times = [(float(row["start"]), float(row["end"])) for row in rows]
    for table in ("out.csv", "out.selections.txt"):
        read = read_labels(Path(table)).events
        assert len(read) == 2 and [(e.start, e.end) for own in read.values() for e in own] == times
    raven = rows_of("out.selections.txt", delimiter="\t")[-1]
    assert float(raven["Begin Time (s)"]) == pytest.approx(3 + float(raven["File Offset (s)"]))


def test_a_run_resumes_passes_over_a_bad_file_and_keeps_an_edited_table(detect):
    Path("in/bad.wav").write_text("not audio")
    assert "1 files failed, and are not in the table: in/bad.wav" in detect(status=1)
    first = rows_of("out.csv")
    write(Path("in/bad.wav"), 0.2 * noise(2, 1) + calls(2, 3))
    assert "2 files were finished" in detect() and len(rows_of("out.csv")) > len(first)
    assert "3 files were finished" in detect("--label-threshold", 1) and not rows_of("out.csv")
    assert not list(Path().glob("*~"))
    Path("out.csv").write_text("checked")
    assert "finished" not in detect("--label-gap", 5) and len(rows_of("out.csv")) == 3
    assert Path("out.csv.~1~").read_text() == "checked"


def test_the_table_takes_no_recordings_place(detect, pulse, model):
    assert "is a CSV file" in pulse("detect", "--model", model, "in", f"in/{NAMES[0]}")[2]


def test_a_table_is_scored_against_labels_and_its_mistakes_are_shown(detect, pulse):
    write(Path("in/empty.wav"), noise(1))
    spans = [(0.1, 0.3, 0.9), (1, 1.2, 0.8), (1.5, 1.7, 0.7), (2.5, 2.6, 0.6)]
    rows = [f"./{NAMES[0]},{start},{end},1000,2000,signal,{sure},\n" for start, end, sure in spans]
    header = "file,start,end,low_hz,high_hz,class,confidence,clock_time\n"
    Path("out.csv").write_text(header + "".join(rows))
    labels = ["0.1,0.3,wren", "1,1.2,owl", "1.4,1.8,unknown", "2.5,2.62,wren"]
    lines = ["file,start,end,class", *(f"{NAMES[0]},{x}" for x in labels), "empty.wav,0.2,0.5,wren"]
    Path("labels.csv").write_text("\n".join(lines))
    command = "score", "--events", "out.csv", "--labels", "labels.csv", "--recordings"
    status, table, said = pulse(*command, "in", "--target", "wren", "--out", "scores")
    assert not status and "| by overlap | 0.67 | 0.67 | 0.67 | 3 | 3 |" in table
    assert "SMA01_20240501_235959.wav: no label" in said
    assert json.loads(Path("scores/results.json").read_text())["events"]["frames"]["labelled"] == 62
    page = Path("scores/report.html").read_text()
    assert page.count("<audio") == 3 and "1.00 to 1.20 s; confidence 0.8" in page
    assert "<h3>Missed: <code>empty.wav" in page
    assert "lacks ./=1+1.wav" in pulse(*command, "in/лес")[2]
    Path("out.csv").write_text(header + "empty.wav,2,1,0,0,signal,1\n")
    assert "out.csv:2: not an event" in pulse(*command, "in")[2]


MOTH = "Recorded at 05:30:00 01/05/2024 (UTC{}) by AudioMoth 24F3190"


@pytest.mark.parametrize(
    ("name", "tags", "expected"),
    [
        ("24F3190_20240501_053000_250.WAV", {}, "05:30:00.250000"),
        ("SM3_0+1_20240501$053000.wav", {}, "05:30:00"),
        ("5E90A4D4.WAV", {"comment": MOTH.format("")}, "05:30:00+00:00"),
        ("20240501_053000.WAV", {"comment": MOTH.format("-3:30")}, "05:30:00-03:30"),
        ("20240501_054000.WAV", {"comment": MOTH.format("+1")}, "05:40:00"),
        ("a.wav", {"GUANO": "Make: X\nTimestamp: 2024-05-01 05:30:00+10:00"}, "05:30:00+10:00"),
        ("a.wav", {"origination_date": "2024:05:01", "origination_time": "05-30-00"}, "05:30:00"),
        ("a.m4a", {"creation_time": "2024-05-01T05:30:00.000000Z"}, "05:30:00+00:00"),
        ("20241301_053000.wav", {"date": "2024-05-01"}, None),
    ],
)
def test_the_clock_time_comes_from_the_name_or_the_metadata(name, tags, expected):
    time = start_time(name, tags)
    assert (time and time.isoformat()) == (expected and f"2024-05-01T{expected}")
