"""Events: their detection, their files and their scores."""

import importlib.util
import sys
from types import ModuleType

import numpy as np
import pytest
import torch
from helpers import RATE, TINY, calls, noise, write

from pulse import Enhancer
from pulse.config.settings import StftSettings
from pulse.dsp.stft import stft
from pulse.inference.detection import LABEL_SUFFIXES, Criteria, EventDetector, with_confidence
from pulse.labels import read_labels
from pulse.scoring.event_scores import Matching, score_events

#: Start, end, pitch and amplitude: a short call, a sustained one, and a faint stray.
WHISTLES = [(1, 1.3, 2000, 0.1), (3, 6, 3000, 0.1), (8, 8.05, 1000, 0.02)]


def detected(rate=RATE, size=768, speed=1, piece=10_000, criteria=None):
    """With an ideal mask below 8 kHz, and one that keeps everything in the empty band above."""
    time, frames = np.arange(10 * rate) / rate, StftSettings(size, size // 2, "sqrt_hann")
    clean = sum(
        a * np.sin(2 * np.pi * f * time) * (time > s) * (time < e) for s, e, f, a in WHISTLES
    )
    is_empty = np.fft.rfftfreq(size, 1 / rate) > RATE / 2
    hiss = np.random.default_rng(0).normal(0, 0.01 * (rate / RATE) ** 0.5, len(time))
    signal, hiss = stft(clean, frames), stft(hiss, frames)
    spectrum = (signal + hiss) * np.where(is_empty, 1e-5, 1)
    scores = np.log(np.mean(np.abs(hiss) ** 2) / (np.abs(signal) ** 2 + 1e-9))
    scores[:, is_empty] = -5
    detector = EventDetector(size / 2 / rate / speed, speed * rate / size, criteria)
    for start in range(0, len(scores), piece):
        detector.add(scores[start : start + piece], spectrum[start : start + piece])
    return with_confidence(detector.finish(10 / speed))


@pytest.mark.parametrize(
    ("rate", "size", "speed"),
    [(RATE, 768, 1), (44_100, 1536, 1), (44_100, 768, 1), (RATE, 768, 15), (RATE, 768, 1 / 8)],
)
def test_the_same_events_are_found_at_any_rate(rate, size, speed):
    events = detected(rate, size, speed)
    times = [(speed * event.start, speed * event.end) for event in events]
    assert np.allclose(times, [whistle[:2] for whistle in WHISTLES], atol=0.05)
    for event, (_, _, pitch, _) in zip(events, WHISTLES, strict=True):
        assert pitch - 900 < event.low_hz / speed < pitch < event.high_hz / speed < pitch + 900
    assert [event.confidence > 0.5 for event in events] == [True, True, False]


def test_pieces_change_nothing_and_the_gap_joins():
    assert detected(piece=7) == detected()
    assert [round(event.end) for event in detected(criteria=Criteria(gap=1.8))] == [6, 8]


@pytest.mark.parametrize("form", LABEL_SUFFIXES)
def test_each_form_has_the_confidence_and_reads_back(tmp_path, form):
    scores = np.full((400, 257), 9.0)
    scores[100:150, 40:50] = scores[300:302, 10:11] = -5
    counts = []
    for threshold in (1, 0, 0.5):
        detector = EventDetector(0.016, 31.25, Criteria(threshold))
        detector.add(scores)
        detector.write(path := tmp_path / f"{threshold}.txt", form, 6.4, "a b.wav")
        ((name, events),) = read_labels(path).events.items()
        counts.append(len(events))
    assert counts == [0, 2, 1] and name == ("a b.wav" if form == "dcase" else None)
    assert (events[0].start, events[0].end) == (1.592, 2.392) and "0.92" in path.read_text()
    assert "signal" in (events[0].label, *events[0].aliases)


@pytest.mark.parametrize("single_calls", [True, False])
def test_the_options_reach_the_file(pulse, model, tmp_path, single_calls):
    content = torch.load(model, weights_only=True)
    del content["events"]
    if not single_calls:
        del content["settings"]["single_calls"]
    torch.save(content, model := tmp_path / "model.pt")
    audio = 0.2 * noise(6, 1)
    audio[RATE : 2 * RATE] += calls(1, 3)
    audio[4 * RATE : 5 * RATE] += calls(1, 3)
    command = ("enhance", "--model", model, write(tmp_path / "a.wav", audio), tmp_path / "b.wav")

    events = tmp_path / "b.events.tsv"

    def count(*options):
        assert pulse(*command, "--labels", "dcase", *options)[0] == 0
        return len(read_labels(events).events["b.wav"])

    assert count() >= 2 and count("--label-gap", 5) == 1 and count("--label-threshold", 1) == 0
    count()
    decimals = {len(line.rpartition(".")[2]) for line in events.read_text().splitlines()[1:]}
    assert (decimals == {2}) != single_calls
    assert "are for --labels" in pulse(*command, "--label-gap", 5)[2]


def test_overlap_pairs_each_event_once():
    labels = [(0, 0.4), (0.6, 1), (5, 6), (10, 11), (20, 20)]
    found = [(0, 0.4, 0.9), (0.5, 1, 0.9), (5.8, 7, 0.9), (10, 11, 0.3), (19, 21, 0.9)]
    scores = score_events([(labels, found), ([], [(1, 2, 0.6)])], Matching(gap=0.5), 0.5)
    assert list(scores["overlap"].values()) == [4, 5, 2 / 5, 2 / 4, 4 / 9]
    assert (scores["thresholds"]["0.3"], scores["thresholds"]["0.7"]) == (6 / 10, 4 / 8)


def test_frames_are_counted_and_a_long_recording_is_matched_in_parts():
    labels = [(n, n + 0.2) for n in range(1000)] + [(0.1, 0.3)]
    found = [(n + 0.1, n + 0.3, 1) for n in range(500, 1100)]
    scores = score_events([(labels, found)], Matching(gap=0), 0.5)
    assert list(scores["overlap"].values())[:3] == [1001, 600, 500 / 600]
    assert list(scores["frames"].values())[:3] == [20_010, 12_000, 5000 / 12_000]


def test_edges_and_segments_agree_with_sed_eval(need, monkeypatch):
    need(importlib.util.find_spec("sed_eval"), "sed_eval is not installed")
    # Its dcase_util imports this, which setuptools no longer has, and needs nothing of it here.
    monkeypatch.setitem(sys.modules, "pkg_resources", ModuleType("pkg_resources"))
    from sed_eval.sound_event import EventBasedMetrics, SegmentBasedMetrics

    theirs = {
        "edges": EventBasedMetrics(["a"], t_collar=0.2, percentage_of_length=0.2),
        "segments": SegmentBasedMetrics(["a"], time_resolution=1.0),
    }
    rng, stretches = np.random.default_rng(0), []
    for _ in range(4):
        labels = np.cumsum(rng.uniform(0.4, 3, 40)).reshape(-1, 2)
        found = np.sort(labels[3:] + rng.normal(0, 0.15, (17, 2)))
        stretches.append((labels.tolist(), [(*span, 1) for span in found.tolist()]))
        lists = [
            [{"filename": "f", "event_label": "a", "onset": a, "offset": b} for a, b in spans]
            for spans in (labels, found)
        ]
        for metrics in theirs.values():
            metrics.evaluate(*lists)
    ours = score_events(stretches, Matching(gap=0), 0.5)
    for way, metrics in theirs.items():
        expected = metrics.results_overall_metrics()["f_measure"]
        expected["f1"] = expected.pop("f_measure")
        assert {key: ours[way][key] for key in expected} == pytest.approx(expected)
        assert 0.3 < expected["f1"] < 0.95


@pytest.mark.slow
def test_labelled_songs_teach_the_class_and_the_gap_and_stage_5_scores_them(recipe, tmp_path):
    rows, time = [], np.arange(RATE) / RATE
    song = 0.1 * np.sin(2 * np.pi * 2500 * time) * (time % 0.3 < 0.1)
    for seed in range(16):
        audio = 0.2 * noise(7, 4 * seed)
        for start in (1, 5):
            audio[start * RATE : (start + 1) * RATE] += song
            rows.append(f"{seed}.wav\t{start}\t{start + 1}\tWren\n")
        write(tmp_path / f"field/{seed}.wav", audio)
    (tmp_path / "a.tsv").write_text("filename\tonset\toffset\tevent_label\n" + "".join(rows))
    data = "--recordings", "field", "--labels", "a.tsv", "--target", "Wren"
    flags = f"{TINY} --steps 150"  # With fewer, gusts pass for calls.
    recipe.run_here(*data, "--conf", "conf/default.yaml", "--tag", "a", "--train-args", flags)
    enhancer = Enhancer(recipe / "exp/a/model.pt")
    events = enhancer.events(audio, RATE)
    assert [(event["class"], round(event["start"])) for event in events] == [
        ("Wren", 1),
        ("Wren", 5),
    ]
    assert len(enhancer.events(audio, RATE, gap=0)) >= 8
    scores = recipe.results("a")["events"]["overlap"]
    assert scores["labelled"] >= 2 and scores["recall"] == 1
    for page in ("RESULTS.md", "report.html"):
        assert "by overlap" in (recipe / "exp/a" / page).read_text()
    assert "<h3>Found" in (recipe / "exp/a/report.html").read_text()
