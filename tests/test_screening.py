"""Noise-only clips that hold the wanted sound are found, set aside and named."""

import numpy as np
import pytest
from helpers import Recipe, calls, noise, settings, write

from pulse.data.features import FeatureSet, TrainingData
from pulse.methods.self_training import NoiseScreen
from pulse.recipe.fit import plan_phases

LEAKS = range(0, 60, 10)
STEPS = 1000
FLAGS = f"--clip-samples 16000 --probe-steps 0 --teacher-steps 60 --steps {STEPS} --batch-size 4"
# The crop is the usual share of a clip, or the student would learn these short ones by heart.
OPTIONS = ("--tag", "a", "--train-args", f"{FLAGS} --crop-frames 10 --validations 1")


@pytest.fixture(scope="module")
def dumped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("leaking")
    for seed in range(60):
        write(folder / f"noisy/{seed}.wav", calls(1, seed) + noise(1, seed))
        name, gain = (f"leak{seed}", 1) if seed in LEAKS else (f"pure{seed}", 0)
        write(folder / f"noise/{name}.wav", noise(1, 100 + seed) + gain * calls(1, 100 + seed))
    recipe = Recipe.new(folder / "recipe")
    data = ("--noisy", folder / "noisy", "--noise", folder / "noise")
    recipe.run_here(*data, *OPTIONS, "--stop-stage", 2)
    return recipe


@pytest.fixture(scope="module")
def data(dumped):
    return TrainingData.open(dumped.dump)


def swept(screen, steps, gain):
    for step in steps:
        screen.score(step, lambda magnitude: np.full_like(magnitude, gain))
    return screen


@pytest.mark.slow
def test_training_names_the_clips_with_signal(dumped):
    log = dumped.run_here(*OPTIONS, "--stage", 3, "--stop-stage", 3)
    (line,) = [line for line in log.splitlines() if "seem to hold the sound" in line]
    names = line.split("cases: ")[1].split(". If")[0].split("; ")
    assert len(names) >= 3 and all("/leak" in name and " from " in name for name in names)


@pytest.mark.parametrize("augment", ["true", "false"])
def test_a_suspect_clip_is_never_remixed(data, monkeypatch, augment):
    *_, student = plan_phases(settings(flags=f"{FLAGS} --augment {augment}"), data)
    read, heard = FeatureSet.spectrum, []

    def spectrum(clips, index):
        if clips is data.noise:
            heard.append(index)
        return read(clips, index)

    def noise_of_examples():
        heard.clear()
        for number in range(30):
            student.example(number)
        return heard.copy()

    monkeypatch.setattr(FeatureSet, "spectrum", spectrum)
    before = noise_of_examples()
    suspects = before[:5]
    student.screen.kept[suspects] = 0.5
    after = noise_of_examples()
    assert len(before) == len(after) == 30 and set(after).isdisjoint(suspects)
    assert all(new == old for old, new in zip(before, after, strict=True) if old not in suspects)


@pytest.fixture
def default_student(data):
    stft = "--sample-rate 16000 --n-fft 768 --hop-length 384"
    *_, student = plan_phases(settings("default", f"{FLAGS} {stft} --teacher filter"), data)
    student.screen.kept[:5] = 0.5
    return student


def test_the_default_leaves_suspects_out_from_its_next_round_and_says_which(
    default_student, data, monkeypatch
):
    assert "ended too soon to set them aside" in default_student.report().warnings[-1]
    default_student.before_step(STEPS // 5)
    assert "set 5 of them aside" in default_student.report().warnings[-1]
    read, heard = data.noise.spectrum, set()
    monkeypatch.setattr(data.noise, "spectrum", lambda index: heard.add(index) or read(index))
    for number in range(80):
        default_student.example(number)
    assert len(heard) > 20 and heard.isdisjoint(range(5))


def test_a_finished_run_that_is_made_longer_labels_again(default_student):
    default_student.round.fill_(11)
    due = [step for step in range(STEPS) if default_student.is_round_over(step)]
    default_student.begin_round(due[0])
    assert len(due) == 11 and default_student.round == 12


@pytest.mark.parametrize(("steps", "start"), [(300, 300), (600, 300), (8000, 1200)])
def test_an_untrained_student_is_not_asked(data, steps, start):
    screen = swept(NoiseScreen(data.noise, steps), range(start), 1)
    assert not screen.kept.any()
    assert swept(screen, range(start, steps), 1).kept.any() == (steps > start)


def test_at_most_a_fifth_is_set_aside_and_a_learnt_noise_returns(data):
    screen = swept(NoiseScreen(data.noise, STEPS), range(600), 0.5)
    assert screen.kept.tolist() == pytest.approx([0.25] * len(data.noise), rel=1e-3)
    assert len(screen.suspects()) == len(data.noise) // 5 and screen.warnings(np.ones_like)
    swept(screen, range(600, STEPS), 0.1)
    assert not len(screen.suspects()) and not screen.warnings(np.ones_like)


def test_a_run_too_short_to_judge_gives_no_warning(data):
    screen = swept(NoiseScreen(data.noise, 600), range(600), 1)
    assert len(screen.suspects()) and not screen.warnings(np.ones_like)
