import numpy as np
import pytest
from helpers import noise, write
from hypothesis import given, settings
from hypothesis import strategies as st

from pulse import PulseError
from pulse.data.events import EventOptions, segments_from_events
from pulse.io.kaldi_tables import read_table
from pulse.labels import read_labels

EVENTS = [(6.0, 7.25, "wren"), (1.0, 2.0, "wren"), (1.5, 2.5, "owl")]
# Each form's header and row.
FORMS = {
    "audacity": ("", "{a}\t{b}\t{label}\n\\\t100\t2000"),
    "raven": (
        "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tWho",
        "{n}\tWaveform 1\t1\t{a}\t{b}\t{label}\n{n}\tSpectrogram 1\t1\t{a}\t{b}\t{label}",
    ),
    "dcase": ("filename\tonset\toffset\tevent_label", "take.1.wav\t{a}\t{b}\t{label}"),
    "rttm": (
        "SPKR-INFO take.1 1 <NA> <NA> <NA> unknown x <NA>",
        "SPEAKER take.1 1 {a} {d} <NA> <NA> {label} <NA> <NA>",
    ),
    "csv": ("Survey of May\nSpecies;File;Start (s);End (s)", '"{label}";take.1.wav;{a};{b}'),
}
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r", "\n\n"])
WORDS = st.text("abzé鳥_1", min_size=1, max_size=6).map("x{}".format)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def label_text(form, events, comma=False):
    def number(value):
        return f"{value:.3f}".replace(".", "," if comma else ".")

    header, row = FORMS[form]
    rows = [
        row.format(n=n, a=number(a), b=number(b), d=number(b - a), label=label)
        for n, (a, b, label) in enumerate(events, 1)
    ]
    return "\n".join([header, *rows])


@pytest.fixture
def segments(tmp_path):
    write(tmp_path / "audio/take.1.wav", noise(10))

    def spans(text, **options):
        (tmp_path / "take.1.txt").write_text(text)
        sets = segments_from_events(
            tmp_path / "audio", tmp_path / "take.1.txt", EventOptions(**options), tmp_path
        )
        return [[(u.recording, u.start, u.end) for u in utterances] for utterances in sets]

    return spans


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_segments(segments, form):
    noisy, gaps = segments(label_text(form, EVENTS))
    assert noisy == [("take.1", 0.5, 3.0), ("take.1", 5.5, 7.75)]
    assert gaps == [("take.1", 0, 0.5), ("take.1", 3.0, 5.5), ("take.1", 7.75, 10)]
    assert segments(label_text(form, EVENTS), targets=["Owl"])[0] == [("take.1", 1.0, 3.0)]


def test_a_misspelt_class_is_refused(segments):
    with pytest.raises(PulseError, match="did you mean 'wren'"):
        segments(label_text("dcase", EVENTS), targets=["wern"])


def test_a_recording_is_noise_only_if_the_labels_or_the_user_say_so(segments, tmp_path, caplog):
    write(tmp_path / "audio/other.wav", noise(2))
    text = label_text("dcase", EVENTS)
    assert ("other", 0, 2) not in segments(text)[1]
    assert "other.wav: no label mentions it" in caplog.text
    assert ("other", 0, 2) in segments(text, unlabelled_is_noise=True)[1]
    assert ("other", 0, 2) in segments(text + "\nother.wav")[1]


def test_events_past_the_end_are_reported(segments, caplog):
    assert segments("9\t11\tx\n20\t21\tx")[0] == [("take.1", 8.5, 10)]
    assert "1 later events are left out" in caplog.text


def test_raven_times_that_run_across_files_use_the_file_offset(segments):
    header = "Selection\tBegin Time (s)\tEnd Time (s)\tBegin File\tFile Offset (s)\tSpecies\n"
    assert segments(header + "1\t302\t303\ttake.1.wav\t2\towl")[0] == [("take.1", 1.5, 3.5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\t2\tx\n4\t3\tx", "txt:2: an event from 4 to 3"),
        ("onset,offset\n1,soon", "txt:2: 'soon' is not a time"),
        ("onset,offset,label\n1,5,2,5,x", "txt:2: 5 values under 3 columns"),
        ("dear diary", "not Audacity, Raven"),
    ],
)
def test_bad_labels_name_their_line(segments, text, message):
    with pytest.raises(PulseError, match=message):
        segments(text)


@seeded
@given(
    st.lists(
        st.tuples(st.integers(0, 10**7), st.integers(0, 10**4), WORDS), min_size=1, max_size=6
    ),
    st.sampled_from(list(FORMS)),
    ENCODINGS,
    LINE_ENDS,
    st.booleans(),
)
def test_labels_read_back_however_they_were_saved(
    tmp_path_factory, rows, form, encoding, end, comma
):
    events = [(start / 1000, (start + length) / 1000, label) for start, length, label in rows]
    path = tmp_path_factory.getbasetemp() / "labels"
    path.write_bytes(label_text(form, events, comma).replace("\n", end).encode(encoding))
    (found,) = read_labels(path).events.values()
    assert [event.label for event in found] == [event[2] for event in events]
    assert np.allclose([(e.start, e.end) for e in found], [event[:2] for event in events], rtol=0)


@seeded
@given(
    st.dictionaries(WORDS, st.lists(WORDS, min_size=1).map(" ".join), min_size=1),
    ENCODINGS,
    LINE_ENDS,
)
def test_tables_read_back_however_they_were_saved(tmp_path_factory, table, encoding, end):
    path = tmp_path_factory.getbasetemp() / "table"
    path.write_bytes(end.join(f"{key}\t {value} " for key, value in table.items()).encode(encoding))
    assert read_table(path) == table


@seeded
@given(st.sampled_from(list(FORMS)), st.integers(0, 200), st.binary(max_size=12))
def test_damage_gives_a_result_or_a_message_that_names_the_file(
    tmp_path_factory, form, place, junk
):
    content, path = label_text(form, EVENTS).encode(), tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content[:place] + junk + content[place + 3 :])
    for read in (read_labels, read_table):
        try:
            read(path)
        except PulseError as error:
            assert str(error).startswith(str(path))


@pytest.mark.parametrize("start", ["n/a", "", "about 1.5"])
def test_a_bad_first_row_is_not_taken_for_a_title(tmp_path, start):
    (tmp_path / "a.txt").write_text(f"{start}\t2.25\twren\n3\t4\twren\n")
    with pytest.raises(PulseError, match=r"a\.txt:1: .* is not a time"):
        read_labels(tmp_path / "a.txt")


@pytest.mark.parametrize(
    "text", ["Begin Time （s）\tEnd Time （s）\n１．５\t２", '"1.5"\t"2"\t"a"']
)
def test_full_width_and_quoted_numbers(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    (event,) = read_labels(tmp_path / "a.txt").events[None]
    assert (event.start, event.end) == (1.5, 2)
