"""Tags: which classes each file holds, with no times."""

from pathlib import Path

import pytest
from label_files import TEN_SECONDS, put, split

from pulse import PulseError
from pulse.io.files import read_json
from pulse.io.kaldi_tables import read_table

WHOLE = [(0, 10)]
THREE = ("a.wav", "b.wav", "c.wav")
ESC_50 = (
    "filename,fold,target,category,esc10,src_file,take\n"
    "a.wav,1,0,dog,True,100,A\nb.wav,2,0,dog,True,101,A\nc.wav,1,1,rooster,False,102,A\n"
)
BIRDCLEF = (
    "primary_label,secondary_labels,type,latitude,longitude,common_name,date,time,filename\n"
    "dog,[],['call'],1.5,2.5,Hound,2020-05-01,06:30,a.wav\n"
    "owl,\"['cat', 'dog']\",['song'],1.5,2.5,Tawny Owl,2020-05-01,06:30,b.wav\n"
    "owl,['cat'],[],1.5,2.5,Tawny Owl,2020-05-01,06:30,c.wav"
)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def whole_files(text, recordings=THREE, **options):
    """The names of the noisy files and of the noise files, which must be whole."""
    sets = split({"t.csv": text}, recordings, **options)
    assert all(spans == WHOLE for found in sets for spans in found.values())
    return tuple(" ".join(Path(name).stem for name in found) for found in sets)


@pytest.mark.parametrize(
    ("text", "target"),
    [
        (ESC_50, "dog"),
        (ESC_50, "0"),
        (BIRDCLEF, "dog"),
        (BIRDCLEF, "Hound"),
        ("filename|event_labels\na.wav|Dog\nb.wav|Speech,Dog\nc.wav|Speech", "dog"),
        ("filename,species\na.wav,dog\nb.wav,cat;dog\nc.wav,", "dog"),
        ("filename,species\na.wav,dog\nb.wav,cat;dog\nc.wav,", None),
        ("file,label\na,dog\nb,cat\nb,dog\nc,cat", "dog"),
        ("file,label,label\na.wav,dog,cat\nb.wav,cat,dog\nc.wav,cat,", "dog"),
        ("file,label,\na.wav,dog,\nb.wav,cat,dog\nc.wav,cat,", "dog"),
        ("file,label,heard too\na.wav,dog,\nb.wav,cat,dog\nc.wav,cat,", "dog"),
        ("file,label\na.wav,dog\nb.wav,cat dog\nc.wav,cat", "dog"),
        ("file,cat,dog\na.wav,0,1\nb.wav,1,2\nc.wav,1,0", "dog"),
        ("file,cat,dog\na.wav,x,\nb.wav,,x\nc.wav,,", None),
        ("file,species,present\na.wav,dog,1\nb.wav,,1\nc.wav,dog,0", None),
        ("file,cat,dog\na.wav,0,3\nb.wav,1.0,0\nc.wav,0,0\nTotal,1,3", None),
        ("label,file\ndog,a.wav\ndog;cat,b.wav\ncat,c.wav", "dog"),
        ("itemid,hasbird\na,1\nb,1\nc,0", None),
        ("Audio of May\nDatei;Art\na.wav;Hund\nb.wav;Hund\nc.wav;Katze\nTotal;3", "hund"),
        ("a.wav,dog\nb.wav,cat,dog\nc.wav", "dog"),
        ("file,label\na.wav,dog\nb.wav,\x1b[1;31mdog\x1b[0m\nc.wav,cat", "dog"),
        ("a dog\nb dog\nc noise", None),
    ],
)
def test_files_with_the_target_are_noisy_and_the_rest_noise(text, target):
    assert whole_files(text, targets=[target] if target else []) == ("a b", "c")


@pytest.mark.parametrize("target", ["Dog", "/m/0bt9lr"])
def test_fsd50k(target):
    text = (
        'fname,labels,mids,split\n64,"Bark,Dog","/m/05tny_,/m/0bt9lr",train\n7.0,Rain,/m/06mb1,val'
    )
    assert whole_files(text, ["64.wav", "7.wav"], targets=[target]) == ("64", "7")


@pytest.mark.parametrize("name", ["1,765", "1.765", "1\xa0765", "1765,00"])
def test_a_spreadsheet_may_format_a_name_as_a_number(name):
    text = f"fname;labels\n{name};Dog\n7.000;Rain"
    assert whole_files(text, ["1765.wav", "7.wav"], targets=["dog"]) == ("1765", "7")


@pytest.mark.parametrize("name", ["{}", "Y{}", "{}_30.000_40.000", "{}_30000_40000"])
def test_audioset(name):
    text = (
        "# Segments csv created Sun Mar  5 10:54:31 2017\n# num_ytids=2, num_segs=2\n"
        "# YTID, start_seconds, end_seconds, positive_labels\n"
        '--Pa, 30.000, 40.000, "/m/09x0r,/m/0bt9lr"\n-0Rb, 30.000, 40.000, "/m/09x0r"'
    )
    clips = name.format("--Pa"), name.format("-0Rb")
    assert whole_files(text, [f"{clip}.wav" for clip in clips], targets=["/m/0bt9lr"]) == clips


@pytest.mark.parametrize("times", [("0,10", "1.5,11.5", "0,10"), ("8,12", "3,5", "60,64")])
def test_urbansound8k_has_the_times_of_the_source(times, caplog):
    text = (
        "slice_file_name,fsID,start,end,salience,fold,classID,class\n"
        "a.wav,7,{},1,1,3,dog_bark\nb.wav,7,{},1,1,3,dog_bark\nc.wav,8,{},2,2,0,siren"
    ).format(*times)
    files = ["fold1/a.wav", "fold1/b.wav", "fold2/c.wav"]
    assert whole_files(text, files, targets=["dog_bark"]) == ("a b", "c")
    assert "times in a source recording" in caplog.text


@pytest.mark.parametrize(
    "row", ["cat,a dog barks", ",dogs far off", "dog?,", "Dog-bark,", "unknown,", "#N/A,", '"""",']
)
def test_a_file_that_may_hold_the_target_is_left_out(row):
    text = f"file,label,notes\na.wav,dog,\nb.wav,{row}\nc.wav,cat,windy"
    assert whole_files(text, targets=["dog"]) == ("a", "c")


def test_a_column_that_is_not_chosen_still_keeps_a_file_out_of_the_noise(caplog):
    assert whole_files(BIRDCLEF, targets=["dog"], label_column="primary_label") == ("a", "c")
    assert "only in the column 'secondary_labels'" in caplog.text


@pytest.mark.parametrize("columns", ["file,-,-,label", "file=Datei,label=Art"])
def test_numbers_that_could_be_times_are_asked_about(columns):
    text = "Datei;von;bis;Art\na.wav;2;3;dog\nb.wav;2;3;dog\nc.wav;6;7;cat"
    with pytest.raises(PulseError, match="--columns"):
        whole_files(text, targets=["dog"])
    assert whole_files(text, targets=["dog"], columns=columns) == ("a b", "c")


def test_words_beside_an_empty_tag_are_told(caplog):
    assert whole_files("file,species,sound\na.wav,dog,\nb.wav,,bark\nc.wav,,") == ("a", "b c")
    assert "b.wav: no tag, so taken for noise, but the column 'sound'" in caplog.text


def test_a_table_of_notes_is_not_taken_for_tags():
    with pytest.raises(PulseError, match="--columns"):
        whole_files("file,notes\na.wav,windy\nb.wav,")


def test_times_say_more_than_a_tag_of_the_same_class():
    tables = {"t.csv": "file,label\na.wav,dog\nb.wav,dog", "a.txt": "2|3|dog", "b.txt": "2|3|cat"}
    assert split(tables, THREE, targets=["dog"])[0] == {"a.wav": [(2, 3)], "b.wav": WHOLE}


def prepared(pulse, files, *options):
    """The tags of each set that `pulse prepare` writes, and what it says."""
    for number, name in enumerate(files):
        put(f"field/{name}", TEN_SECONDS[:-1] + bytes([0 if "same" in name else number + 1]))
    said = pulse("prepare", "--recordings", "field", *options, "data")[2]
    return {path.parent.name: read_table(path) for path in Path("data").glob("*/reco2tags")}, said


def test_a_class_has_one_spelling_in_the_tags_that_are_kept(pulse):
    put("t.csv", "file,label\na.wav,dog\nb.wav,Dog.\nc.wav,cat")
    sets, _ = prepared(pulse, THREE, "--labels", "t.csv", "--target", "dog")
    assert sets["train_noisy"] == {"a": "dog", "b": "dog"}


def test_a_folder_for_each_class(pulse):
    files = ["dog/1.wav", "dog/same.wav", "heavy rain/1.wav", "heavy rain/same.wav"]
    sets, _ = prepared(pulse, files, "--target", "dog")
    both = dict.fromkeys(["dog-same", "heavy_rain-same"], "dog heavy_rain")
    assert sets == {
        "train_noisy": {"dog-1": "dog", **both},
        "train_noise": {"heavy_rain-1": "heavy_rain"},
    }


@pytest.mark.parametrize(
    ("options", "held"),
    [
        ((), {"valid": "b e"}),
        (("--held-out", "fold=3"), {"test": "c f"}),
        (("--held-out=none",), {}),
    ],
)
def test_a_column_chooses_the_held_out_files(pulse, options, held):
    rows = "a,dog,1,train b,dog,2,val c,dog,3.0,train d,,1,train e,cat,2,val f,cat,3,train"
    put("t.csv", "\n".join(["file,label,fold,split", *rows.split()]))
    files = [f"{name}.wav" for name in "abcdef"]
    sets, said = prepared(pulse, files, "--labels", "t.csv", "--target", "dog", *options)
    expected = {"train_noisy": set("abc"), "train_noise": set("def")}
    for name, recordings in held.items():
        for kind, recording in zip(("noisy", "noise"), recordings.split(), strict=True):
            expected[f"{name}_{kind}"] = {recording}
            expected[f"train_{kind}"].remove(recording)
    assert {name: set(tags) for name, tags in sets.items()} == expected
    assert sets["train_noise"]["d"] == "<none>"
    labelled = read_json(Path("data/events.json"))
    assert (labelled["events"], labelled["target"]) == ({}, "dog")
    assert said.splitlines()[:4] == [
        "Labels: table of tags, 1 file: file=file, tags=label",
        "Tags that make a file noisy: dog (3)",
        "Other tags: cat (2)",
        "Whole files: 1 noise, with no tag; 2 noise, with other tags; 3 noisy",
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "give --labels too"),
        ("--labels t.csv", "every file has a tag"),
        ("--labels t.csv --target dog --held-out 9", "can take 1, 2"),
        ("--labels t.csv --target dog --held-out site=1", "no column 'site'"),
        ("--labels t.csv --target dog --held-out 1", "all the noise is held out"),
    ],
)
def test_a_refusal_names_its_cause(pulse, options, cause):
    put("t.csv", ESC_50)
    sets, said = prepared(pulse, THREE, *options.split())
    assert not sets and cause in said
