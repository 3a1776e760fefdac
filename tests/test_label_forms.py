"""Labels as real programs write them, from the file to the segments of each recording."""

import tracemalloc
from pathlib import Path

import pytest
from label_files import RAVEN, put, split, textgrid

from pulse import PulseError
from pulse.data.datadir import read_datadir
from pulse.io.kaldi_tables import read_table
from pulse.labels import read_labels


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "Start (s),End (s),Scientific name,Common name,Confidence,File\n"
        "2,3,Troglodytes troglodytes,Wren,0.9,/mnt/card/a.wav\n"
        "6,7,Strix aluco,Owl,0.8,/mnt/card/a.wav",
        "2|3|Troglodytes troglodytes_Wren|0.91\n6|7|Strix aluco_Owl|0.77",
        f"{RAVEN}|Common Name|Species Code|Begin Path|File Offset (s)\n"
        "1|S|1|2|3|Wren|eurwre|C:\\a.wav|2\n2|S|1|6|7|nocall|nocall|C:\\a.wav|6",
        "INDIR,FOLDER,IN FILE,OFFSET,DURATION,TIME,AUTO ID*,MANUAL ID\n"
        "D:\\field,,a.wav,2,1,21:00:00,wren,\nD:\\field,,a.wav,6,1,21:00:04,wren,Noise",
        "Audiofilename,Starttime,Endtime,OWL,WREN\na.wav,2,3,NEG,POS\na.wav,6,7,POS,NEG",
        "Filename,Start Time (s),End Time (s),Species eBird Code\na.flac,2,3,wren",
        "FRAME,VALUE,DURATION,LABEL\n32000,440,16000,wren",
        '<?xml version="1.0"?>\n<sv><data><model dataset="0" sampleRate="8000"/><dataset id="0">'
        '<point frame="16000" duration="8000" label="wren"/></dataset></data></sv>',
        textgrid([(0, 2, "sil"), (2, 3, "wren"), (3, 10, "")], long=False),
        "2,0;3,0;wren\n6,0;7,0;owl",
        "a.wav,2.0,3.0,wren\na.wav,6.0,7.0,owl\nTotal,8.0,10.0,",
        "audio/a.wav|street|2|3|wren",
        "2.0|3.0|500|4000|wren",
        "start,end,label\nms,ms,\n2000,3000,wren",
        "onset_ms;offset_ms;label\n2000;3000;owl, wren\nSum;;",
        "start,duration,label\n2 s,1000 ms,wren",
        "start,end,label,present\n2,3,wren,yes\n6,7,wren,no",
        "2|3|wren\n\\|100|200\nTotal||1",
        "file,start,end,label\na.wav,2,3,wren\na.wav Total,,,1\nGrand Total,,,1",
        "start,duration,label\n2,1,wren\n,1,Total",
        "start,end,label\n2,3,wren\n\nExported on 2021-06-03",
        "start;end;label\n2,0 秒;3000 мс;wren",
        "file,start_time,end_time,owl,wren\na.wav,2,3,0,1\na.wav,3,6,1,0\na.wav,6,9,0,0",
        "segment_id|start_time_seconds|end_time_seconds|label\na|2|3|wren\nb|6|7|wren",
        "a,2.0,3.0,wren\nb,6.0,7.0,wren",
        "2.0|3.0|wren|a.wav\n6.0|7.0|wren|b.wav",
        "Audiofilename,Starttime,Endtime,WREN\na.txt,2,3,POS",
        "Name|Start|Duration|Time Format|Type\nwren|0:02.000|0:01.000|decimal|Cue",
        "Begin Time - hh:mm:ss.ms|Begin Time - ss.msec|End Time - ss.msec|calls\n"
        "00:00:02.000|2.0|3.0|wren",
        "2|3|wren\n6|7|not wren\n8|9|wrentit",
        "start,end,owl,wren,Remarks\n2,3,0,1,checked\n3,6,1,0,checked",
        '# YTID, start_seconds, end_seconds, positive_labels\na, 2, 3, "owl,wren"\nb, 6, 7, wren',
        "SPEAKER a 1 2 1 <NA> <NA> wren <NA>\nSEGMENT a 1 0 10 <NA> eval <NA> <NA>",
    ],
)
def test_each_form_gives_the_target_and_leaves_the_rest_as_noise(text):
    assert split(text, targets=["wren"]) == ({"a.wav": [(2, 3)]}, {"a.wav": [(0, 2), (3, 10)]})


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("2.0|440|1.0|wren", "start,-,duration,label"),
        ("2.0,1.0,wren", "start,duration,label"),
        ("Art;Beginn;Ende\nwren;2;3", "label,start,end"),
        ("Art;Datei;Beginn;Ende\nwren;a;2;3", "start=Beginn,end=Ende,file=Datei"),
        ("wren 32000 48000", "label,start_samples,end_samples"),
    ],
)
def test_columns_that_cannot_be_told_are_asked_for_and_can_be_named(text, columns):
    with pytest.raises(PulseError, match=r"a\.txt.*--columns"):
        split(text)
    assert split(text, columns=columns, targets=["wren"])[0] == {"a.wav": [(2, 3)]}


@pytest.mark.parametrize(
    ("tables", "targets"),
    [
        ("Audiofilename,Starttime,Endtime,Q\na.wav,2,3,POS\na.wav,4,5,NEG\na.wav,6,7,UNK", []),
        ("Audiofilename,Starttime,Endtime,Q\na.wav,2,3,POS\na.wav,6,7,UNK", ["POS"]),
        ("2|3|wren\n4|5|no call\n6|7|wren?", []),
        ("2|3|wren\n4|5|owl\n6|7|????", ["wren"]),
        ("2|3|wren\n6|7|", ["wren"]),
        ("2|3|wren\n6|7|-", ["wren"]),
        ('2|3|wren\n6|7|"', ["wren"]),
        ("2|3|wren\n6|7|Wrens", ["wren"]),
        ("2|3|wren\n4|5|no bird sound\n6|7|unsure: wren\n8|9|non-event", []),
        ("2|3|wren\n4|5|шум\n6|7|wren (ambiguous)\n8|9|not_a_call", []),
        ("start,end,label\n2,3,1\n6,7,0", []),
        ("start,end,owl,wren\n2,3,1,\n6,7,0,", []),
        ("2|3|wren\n6|7|Wren_song", ["wren"]),
        ("2|3|Myotis myotis\n6|7|Myotis sp.", ["Myotis myotis"]),
        ("2|3|wren\n4|5|not wren\n6|7|cf. wren", []),
        ("start,end,wren\n2,3,True\n4,5,False\n6,7,", []),
        ("start,end,label,presence\n2,3,wren,1.0\n4,5,wren,0.0\n6,7,wren,U", []),
        ("start,end,label,Accepted\n2,3,USV,TRUE\n6,7,USV,FALSE", []),
        (
            {"a.csv": "start,end,species\n2,3,wren", "a.txt": "start,end,call_type\n6,7,song"},
            ["wren"],
        ),
        ("Audiofilename,Starttime,Endtime,A,B\na.wav,2,3,POS,NEG\na.wav,6,7,PSO,NEG", []),
        ({"a.csv": "start,end,label\n2,3,wren", "a.txt": "start,end,notes\n6,7,faint"}, ["wren"]),
        ("start,end,label\n2,3,wren\n6,7,NA", ["wren"]),
        ("start,end,label,verified\n2,3,wren,1\n6,7,wren,0", []),
        ("IN FILE,OFFSET,DURATION,AUTO ID\na.wav,2,1,PIPPIP\na.wav,6,1,NoID", []),
        ("SPEAKER a 1 2 1 <NA> <NA> unknown <NA>\nNOSCORE a 1 6 1 <NA> <NA> <NA> <NA>", []),
        ({"a.csv": "start,end,label\n2,3,wren", "a.txt": "start,end\n6,7"}, ["wren"]),
    ],
)
def test_what_is_unsure_is_neither_event_nor_noise(tables, targets):
    noisy, noise = split(tables, targets=targets)
    assert (noisy, noise) == ({"a.wav": [(2, 3)]}, {"a.wav": [(0, 2), (3, 6), (7, 10)]})


@pytest.mark.parametrize("text", ["great\xa0tit", '"great|tit"', " great  tit "])
def test_the_spaces_in_a_class_do_not_matter(text):
    put("a.txt", f"2|3|{text}")
    assert [event.label for event in read_labels(Path("a.txt")).events[None]] == ["great tit"]


def test_a_column_that_is_named_and_missing_is_told():
    with pytest.raises(PulseError, match=r"a\.txt:1: no column 'Art'"):
        split("Beginn;Ende\n2;3", columns="start=Beginn,end=Ende,label=Art")


def test_a_kaldi_table_is_not_ignored_for_its_capitals():
    put("wav.scp", "a a.wav")
    put("Segments", "one a 1 2")
    with pytest.raises(PulseError, match="Segments: would not be read"):
        read_datadir(Path())


def test_a_lone_recording_does_not_take_another_sites_labels():
    with pytest.raises(PulseError, match="no labels match"):
        split({"site2/x.txt": "2|3"}, ["site1/x.wav"], "field/site1")


@pytest.mark.parametrize("name", ["non-song", "noisy miner", "no"])
def test_a_class_that_only_looks_like_a_denial_is_an_event(name):
    assert split(f"2|3|{name}")[0] == {"a.wav": [(2, 3)]}


def test_a_column_of_flags_beside_events_is_no_class():
    assert split("start,end,faint\n2,3,0\n6,8,1")[0] == {"a.wav": [(2, 3), (6, 8)]}


def test_a_class_that_is_asked_for_is_an_event_whatever_its_name():
    assert split("2|3|noise\n6|7|wren", targets=["noise"])[0] == {"a.wav": [(2, 3)]}


def test_a_recording_whose_events_all_lie_past_its_end_is_no_noise():
    assert "b.wav" not in split({"a.txt": "2|3", "b.txt": "2000|3000"}, ["a.wav", "b.wav"])[1]


def rows(*names):
    return {
        "t.csv": "file,start,end\n"
        + "".join(f"{x},{2 * n},{2 * n + 1}\n" for n, x in enumerate(names))
    }


@pytest.mark.parametrize(
    ("tables", "recordings", "root", "starts"),
    [
        (rows("south/x.wav", "north/x.wav"), ["north/x.wav"], "north", {"north/x.wav": 2}),
        (
            rows("south/y.wav", "north/x.wav"),
            ["north/x.wav", "north/y.wav"],
            "north",
            {"north/x.wav": 2},
        ),
        (rows("south/x.wav", "y.wav"), ["north/x.wav", "y.wav"], "", {"y.wav": 2}),
        (rows("site2/x.wav", "y.wav"), ["site1/x.wav", "site1/y.wav"], "site1", {"site1/y.wav": 2}),
        (
            rows("D:\\b\\x.wav", "D:\\a\\x.wav"),
            ["a/x.wav", "b/x.wav"],
            "",
            {"a/x.wav": 2, "b/x.wav": 0},
        ),
        (rows("D:\\card\\x.wav"), ["x.mp3"], "", {"x.mp3": 0}),
        (rows("/disk1/may/x.wav"), ["disk2/may/x.wav"], "disk2/may", {"disk2/may/x.wav": 0}),
        (rows("./D/x.wav"), ["a/x.wav"], "a", {"a/x.wav": 0}),
        (rows("x.wav"), ["x.mp3", "x.wav"], "", {"x.wav": 0}),
        (rows("D:/b/x.wav", "y.wav"), ["a/x.wav", "a/y.wav", "b/x.wav"], "a", {"a/y.wav": 2}),
        ({"x.l.txt": "0|1", "x.r.txt": "2|3"}, ["x.wav", "x.l.wav"], "", {"x.l.wav": 0}),
        ({"t.csv": "site,file,start,end\nb,x.wav,2,3"}, ["a/x.wav", "b/x.wav"], "", {"b/x.wav": 2}),
        (rows("x.wav", "x.mp3"), ["x.mp3"], "", {"x.mp3": 2}),
        (rows("X.wav", "x.wav"), ["x.wav", "X.wav"], "", {"X.wav": 0, "x.wav": 2}),
        (rows("x.2.wav", "y"), ["x.wav", "y.wav"], "", {"y.wav": 2}),
        ({"x.2.txt": "0|1", "x.Table.1.selections.txt": "2|3"}, ["x.wav"], "", {"x.wav": 2}),
        ({"a/x.txt": "0|1", "b/x.txt": "2|3"}, ["b/x.wav"], "b", {"b/x.wav": 2}),
        ({"annotations/x.txt": "0|1"}, ["audio/x.wav"], "", {"audio/x.wav": 0}),
        (
            {"t.csv": "site,file,start,end\na,x.wav,0,1\nb,x.wav,2,3"},
            ["b/x.wav"],
            "",
            {"b/x.wav": 2},
        ),
    ],
)
def test_labels_reach_only_their_own_recording(tables, recordings, root, starts):
    noisy, _ = split(tables, recordings, f"field/{root}")
    assert noisy == {name: [(start, start + 1)] for name, start in starts.items()}


@pytest.mark.parametrize(
    ("tables", "recordings"),
    [
        (rows("x.wav"), ["a/x.wav", "b/x.wav"]),
        (rows("x.wav"), ["x.mp3", "x.flac"]),
        (rows("north/x.wav", "south/x.wav"), ["x.wav"]),
    ],
)
def test_an_ambiguous_name_is_refused(tables, recordings):
    with pytest.raises(PulseError, match=r"t\.csv: .*could be"):
        split(tables, recordings)


@pytest.mark.parametrize(
    ("columns", "table", "expected"),
    [
        ("|End File", "1|S|1|9|22|a.wav|9|c.wav", {"a": [(9, 10)], "b": [(0, 10)], "c": [(0, 2)]}),
        ("|End File", "1|S|1|9|12|a.wav|9|c.wav", {"a": [(9, 10)], "c": [(0, 2)]}),
        ("", "1|S|1|9|12|a.wav|9\n2|S|1|16|17|b.wav|6", {"a": [(9, 10)], "b": [(0, 2), (6, 7)]}),
    ],
)
def test_a_raven_selection_runs_on_through_files(columns, table, expected):
    text = f"{RAVEN}|Begin File|File Offset (s){columns}\n{table}"
    noisy, _ = split({"t.txt": text}, ["a.wav", "b.wav", "c.wav"])
    assert noisy == {f"{name}.wav": spans for name, spans in expected.items()}


@pytest.mark.parametrize(("column", "first"), [("Species", 2), ("Confidence", 0)])
def test_a_selection_that_runs_into_an_unnamed_file_is_no_noise_there(column, first):
    text = f"{RAVEN}|Begin File|File Offset (s)|{column}\n1|S|1|9|12|a.wav|9|1"
    noisy, noise = split({"t.txt": text}, ["a.wav", "b.wav"], unlabelled_is_noise=True)
    assert (noisy, noise["b.wav"]) == ({"a.wav": [(9, 10)]}, [(first, 10)])


def test_stage_0_says_what_it_understood_and_keeps_tables_that_were_there(pulse):
    split("Start (s),End (s),Species\n0,3,wren\n3,6,wren\n6,7,owl\n9.4,10,?")
    put("data/train_noisy/wav.scp", "mine x.wav")
    options = ("--recordings", "field", "--labels", "labels", "--target", "wren", "--margin", 0)
    assert pulse("prepare", *options, "data")[2].splitlines()[:5] == [
        "Labels: table, 1 file: start=Start (s), end=End (s), label=Species",
        "Events: wren (2)",
        "Unsure, so neither events nor noise: ? (1)",
        "Not events, so noise: owl (1)",
        "The labels give 0.10 minutes of noisy audio and 0.06 of noise, in gaps of 0.25 s or more",
    ]
    assert Path("data/train_noisy/wav.scp.~1~").read_text() == "mine x.wav"


@pytest.mark.parametrize("read", [read_labels, read_table])
@pytest.mark.parametrize(
    "start", [b"PK\3\4", b"{" * 2_000_000, b"all is well\n" * 200_000], ids=["zip", "line", "log"]
)
def test_a_wrong_huge_file_is_refused_unread(read, start):
    with open("huge", "wb") as file:
        file.write(start)
        file.truncate(10**9)
    tracemalloc.start()
    with pytest.raises(PulseError, match=r"^huge") as refusal:
        read(Path("huge"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8 and ("not a text file" in str(refusal.value)) == start.startswith(b"PK")


@pytest.mark.parametrize(
    "text",
    [
        "start_timestamp,stop_timestamp,start_sample,stop_sample\n00:00:02.0,00:00:03.0,48000,72000",
        "start_sample,end_sample,start_hms,end_hms\n48000,72000,0:02,0:03",
        "start_sample,end_sample,duration\n32000,48000,1.0",
        "start_sample,end_sample,sample_rate\n48000,72000,24000",
        "file,start,end,duration\na.wav,2,3,10",
        "start,end,duration\n2.0,3.0,1000",
        "file,start,end,target,category\na.wav,2,3,0,dog\nb.wav,2,3,14,wren",
        "calls||2.0|3.0|1.0|wren",
        "calls|00:00:02.000|2.0|00:00:03.000|3.0|00:00:01.000|1.0|wren",
    ],
)
def test_times_that_are_given_twice_and_agree_are_read(text):
    assert split(text)[0] == {"a.wav": [(2, 3)]}


@pytest.mark.parametrize(
    "text",
    [
        "start,end,start_sample,end_sample\n2.0,3.0,16000,24000\n6.0,7.0,32000,56000",
        "start,end,start_ms,end_ms\n2.0,3.0,2000,3000\n6.0,7.0,4000,5000",
        "start,end,duration\n2.0,3.0,1.0\n6.0,7.0,2.5",
        f"{RAVEN}|Delta Time (s)\n1|S|1|2.0|3.0|1.0\n2|S|1|6.0|7.0|2.5",
    ],
)
def test_a_table_that_disagrees_with_itself_is_refused_until_its_columns_are_named(text):
    with pytest.raises(PulseError, match=r"a\.txt:3: .* disagrees") as refusal:
        split(text)
    assert split(text, columns=str(refusal.value).split("'")[-2])[0] == {"a.wav": [(2, 3), (6, 7)]}


@pytest.mark.parametrize(
    "text",
    [
        "Begin Time - ss.msec|End Time - ss.msec|male|female\n2|3|song|\n6|7|call|song",
        "start,end,label,other\n2,3,song,\n6,7,call,faint song",
        "start,end,label,song\n2,3,song,\n6,7,call,yes",
        "2|3|song\n6|7|call|song",
    ],
)
def test_a_row_with_the_target_in_any_column_is_no_noise(text):
    assert split(text, targets=["song"])[1] == {"a.wav": [(0, 2), (3, 6), (7, 10)]}


@pytest.mark.parametrize(
    "text", ['audio,label\na.wav,"[{""start"": 2, ""end"": 3}]"', '[\n{"audio": "a.wav"}\n]']
)
def test_json_is_refused_by_name(text):
    with pytest.raises(PulseError, match="JSON") as refusal:
        split(text)
    assert "--columns" not in str(refusal.value)


def test_durations_show_that_samples_count_at_another_rate():
    with pytest.raises(PulseError, match=r"disagrees.*16000 Hz"):
        split("start_sample,end_sample,duration\n48000,72000,1.0")
