"""With no noise given, it is found in the recordings' pauses."""

import shutil

import numpy as np
import pytest
from helpers import RATE, TINY, Recipe, calls, decibels, noise, write

from pulse.config.scale import USUAL_SCALE
from pulse.data.cutting import without_long_pauses
from pulse.data.datadir import read_datadir
from pulse.data.inspection import examine
from pulse.data.pauses import find_pauses
from pulse.data.recordings import read_input
from pulse.data.survey import survey
from pulse.errors import PulseError

TIME = np.arange(20 * RATE) / RATE
HISS = np.random.default_rng(0).normal(0, 0.01, len(TIME))


def in_pauses(path, audio, rate=RATE):
    """Which samples are taken for noise."""
    noisy = examine(read_input(write(path / "a.wav", audio, rate))).usable
    taken = np.zeros(len(audio), bool)
    for pause in find_pauses(noisy, survey(noisy))[0]:
        taken[round(pause.start * rate) : round(pause.stop * rate)] = True
    return taken


@pytest.mark.parametrize("rate", [2000, RATE, 240_000])
def test_each_of_several_noises_is_found_without_the_calls(tmp_path, rate):
    clean = calls(20) * (TIME % 2.5 < 1.5)
    bed = np.concatenate([noise(5, kind) * gain for kind, gain in enumerate((1, 0.2, 1, 0.4))])
    taken = in_pauses(tmp_path, clean + bed, rate)
    assert taken.reshape(4, -1).mean(1).min() > 0.1
    assert decibels(clean[taken], bed[taken]) < -25


def test_faint_whistles_and_dropouts_are_not_taken_for_noise(tmp_path):
    is_whistle, is_dropout = TIME % 2 < 0.3, (TIME > 9) & (TIME < 9.5)
    whistles = 0.006 * np.sin(2 * np.pi * 3000 * TIME) * is_whistle
    assert decibels(whistles[is_whistle], HISS[is_whistle]) < -7
    taken = in_pauses(tmp_path, (HISS + whistles) * ~is_dropout)
    assert taken[is_whistle].mean() < 0.02 and taken[is_dropout].mean() < 0.1
    assert taken.mean() > 0.6


def test_gusts_are_noise_and_clicks_are_not(tmp_path):
    gusts, is_click = 3 * np.sin(np.pi * (TIME % 4).clip(0, 1)), (TIME + 2) % 4 < 0.03
    taken = in_pauses(tmp_path, HISS * (1 + gusts + 9 * is_click) + calls(20) * (TIME % 4 > 3))
    assert taken[gusts > 1].mean() > 0.5 and not taken[is_click].any()


@pytest.mark.parametrize("offset", [0, 0.3])
@pytest.mark.parametrize(("start", "stop"), [(0, 0.25), (6.2, 7.2), (6.2, 20)])
def test_near_silence_and_its_fades_are_not_taken_for_noise(tmp_path, start, stop, offset):
    gain = np.maximum(start - TIME, TIME - stop).clip(0, 0.5) / 0.5
    dither = np.random.default_rng(1).integers(-1, 2, len(TIME)) / 2**15
    taken = in_pauses(tmp_path, (HISS + calls(20) * (TIME % 3 > 2)) * gain + dither + offset)
    assert not taken[gain < 0.5].any() and taken[gain == 1].mean() > 0.5


def test_an_mp3s_lead_in_and_a_muted_file_are_not_taken_for_noise(tmp_path):
    audio = (HISS + calls(20) * (TIME % 3 > 2)) * (TIME > 0.1)
    write(tmp_path / "a.mp3", audio[: 8 * RATE], subtype="MPEG_LAYER_III")
    write(tmp_path / "muted.wav", HISS / 300)
    pauses = find_pauses(examine(read_input(tmp_path)).usable, USUAL_SCALE)[0]
    assert {pause.recording for pause in pauses} == {"a"} and pauses[0].start > 0.1
    assert sum(pause.seconds for pause in pauses) > 4


def test_with_noise_to_spare_the_pauses_are_few_long_and_free_of_faint_calls(tmp_path):
    rate = 2000
    time = np.arange(400 * rate) / rate
    # Each 4 s has a loud trill with short gaps; in every third, a faint whistle fills the rest.
    is_trill, is_faint = (time % 4 < 1.5) & (time % 0.3 < 0.1), time % 12 < 4
    whistle = 0.6 * np.sin(2 * np.pi * (500 * time + 40 * np.sin(2 * np.pi * time))) * is_faint
    audio = np.random.default_rng(0).normal(size=len(time)) + whistle
    write(tmp_path / "a.wav", 0.01 * (audio + 9 * is_trill * np.sin(4000 * time)), rate)
    pauses = find_pauses(examine(read_input(tmp_path)).usable, USUAL_SCALE)[0]
    assert 30 < len(pauses) <= 60 and min(pause.seconds for pause in pauses) > 0.5
    assert np.mean([(pause.start + pause.stop) / 2 % 12 < 4 for pause in pauses]) < 0.05


@pytest.mark.parametrize("swing", [0, 600], ids=["a steady tone", "a siren"])
def test_a_sound_that_never_pauses_is_refused(tmp_path, swing):
    pitch = 1500 + swing * np.sin(2 * np.pi * 0.9 * TIME)
    with pytest.raises(PulseError, match=r"no usable pauses.*--noise"):
        in_pauses(tmp_path, HISS + 0.05 * np.sin(2 * np.pi * np.cumsum(pitch) / RATE))


def test_a_steady_tone_beneath_calls_is_warned_of(tmp_path):
    audio = HISS + 0.05 * np.sin(2 * np.pi * 700 * TIME) + calls(20) * (TIME % 5 < 1)
    noisy = examine(read_input(write(tmp_path / "a.wav", audio))).usable
    (warning,) = find_pauses(noisy, USUAL_SCALE)[1]
    assert "steady" in warning


def test_long_waits_are_left_out_of_the_noisy_audio(tmp_path):
    audio = HISS + calls(20) * ((TIME < 3) | (TIME > 17))
    noisy = examine(read_input(write(tmp_path / "a.wav", audio))).usable
    first, last = without_long_pauses(noisy, find_pauses(noisy, USUAL_SCALE)[0], 2)
    assert (first.start, last.stop) == (0, 20) and 3 < first.stop < 5 and 15 < last.start < 17


@pytest.mark.slow
def test_one_folder_trains_and_the_noise_can_be_corrected(recipe, tmp_path):
    for seed in range(3):
        audio = calls(8, seed) * (TIME[: 8 * RATE] % 2 < 1) + noise(8, seed)
        write(tmp_path / f"card/day {seed}.wav", audio)
    (tmp_path / "card/day 0.wav").with_name("notes.txt").write_text("windy")
    first = ("--noisy", "card", "--tag", "a", "--train-args", TINY)
    assert "a passing dog" in recipe.run_here(*first)
    report = (recipe / "exp/a/report.html").read_text()
    assert "a passing dog" in report and "<audio" in report.split("What was taken for noise")[1]

    found = recipe / "exp/a/found_noise"
    labels = found / "labels/day_0.txt"
    pauses = [u for u in read_datadir(found) if u.recording == "day_0"]
    assert np.allclose(np.loadtxt(labels, usecols=(0, 1)), [(u.start, u.end) for u in pauses])
    labels.write_text(edited := "1.2\t1.8\tnoise\n1.5\t1.9\t\n5\t5\ta point\n")
    recipe.run_here(*first, "--stop-stage", 0)
    assert labels.read_text() == edited

    def noise_of(*options):
        other = Recipe.new(tmp_path / "other")
        other.run_here("--noisy", "card", *options, "--stop-stage", 1)
        (folder,) = {path.parent for path in other.folder.glob("data/*/train_noise/pauses")}
        spans = [(u.start, u.end) for u in read_datadir(folder) if u.recording == "day_0"]
        shutil.rmtree(other.folder)
        return spans

    assert noise_of("--noise-labels", labels.parent) == [(1.2, 1.9)]
    assert noise_of("--noise", found) == [(u.start, u.end) for u in pauses]
    labels.rename(labels.with_name("day_O.txt"))
    output = recipe.run_here("--noisy", "card", "--noise-labels", labels.parent, fails=True)
    assert "no noisy recording is called 'day_O'" in output
