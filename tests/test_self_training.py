"""How the default makes its examples, chooses a checkpoint, and is made longer."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from helpers import Recipe, settings, weights
from whistles import SMALL, write_folders

from pulse.data.features import TrainingData
from pulse.data.sampling import mean_power
from pulse.inference.model import Model
from pulse.methods import open_remix
from pulse.methods.self_training import NoiseScreen, SelfTraining
from pulse.recipe.experiment import Experiment
from pulse.recipe.fit import Fit, plan_phases
from pulse.training.checkpoints import Checkpoints
from pulse.training.ranks import Ranks
from pulse.training.trainer import Order
from pulse.training.validation import Selection, Validation


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("self-training")
    recipe = Recipe.new(folder / "recipe")
    recipe.run_here(*write_folders(folder), "--train-args", SMALL, "--stop-stage", 2)
    return recipe


def fit(recipe, folder, flags, order=Order.GO_ON):
    data, experiment = TrainingData.open(recipe.dump), Experiment(folder)
    Fit(settings("default", f"{SMALL} {flags}"), data, experiment, Ranks()).run(lambda: order)
    return experiment


def test_a_short_run_that_is_made_longer_gains_the_check_for_harm(recipe, tmp_path, monkeypatch):
    monkeypatch.setattr("pulse.methods.checks.HARM_NET_STEPS", 6)
    monkeypatch.setattr("pulse.training.harm_review._PROBE_SOUNDS", 2)
    assert not Model.load(fit(recipe, tmp_path, "--teacher filter --steps 3").model).extras
    # Interrupted while the check's net trains, it must not lose the student's steps.
    fit(recipe, tmp_path, "--teacher filter --steps 6", Order.STOP)
    summary = fit(recipe, tmp_path, "--teacher filter --steps 6").summary()
    validated = [line["step"] for line in summary["history"] if "kept_bins" in line]
    assert "suspect_clips" in summary and validated == [3, 6]


def test_an_augmentation_is_one_more_entry_of_the_list(recipe, monkeypatch):
    *_, student = plan_phases(settings("default", SMALL), TrainingData.open(recipe.dump))

    def mute_noise(mix):
        mix.noise = np.zeros(mix.noise.shape) * mix.noise

    assert student.example(0)[1].any()
    monkeypatch.setattr(open_remix, "AUGMENTATIONS", (*open_remix.AUGMENTATIONS, mute_noise))
    _, noise, features = student.example(0)
    assert not noise.any() and features.dtype == np.float32


def test_residual_noise_is_what_the_mask_removes_and_starts_in_the_fourth_round(recipe):
    data = TrainingData.open(recipe.dump)
    *_, student = plan_phases(settings("default", f"{SMALL} --teacher filter"), data)

    def residuals():
        rngs = map(np.random.default_rng, range(100))
        mixes = [open_remix.StudentMix(0, None, 9, rng, student=student, number=0) for rng in rngs]
        for mix in mixes:
            open_remix.residual_noise(mix)
        return [mix.noise for mix in mixes if mix.noise is not None]

    assert not residuals() and student.targets
    student.round.fill_(3)
    whistle = slice(48, 65)
    noisy = np.mean([mean_power(data.noisy.spectrum(n)[:, whistle]) for n in range(9)])
    assert 10 < len(found := residuals()) < 30
    assert np.mean([mean_power(noise[:, whistle]) for noise in found]) < 0.2 * noisy


def test_a_rare_sound_gets_a_warning(recipe):
    flags = f"{SMALL} --teacher filter --steps 300"
    *_, student = plan_phases(settings("default", flags), TrainingData.open(recipe.dump))
    for share, expected in ((0.9, []), (0.2, ["is rare"]), (0.01, ["sound alike"])):
        student.targets.share = share
        starts = [warning.split(":")[0] for warning in student.report().warnings]
        assert [" ".join(start.split()[-2:]) for start in starts] == expected


def test_a_slow_decline_is_refused(recipe, tmp_path, monkeypatch):
    scores = iter([0.0, 1.0, 0.88, 0.76, 0.64, 0.52])
    monkeypatch.setattr(Selection, "validate", lambda *_: Validation([next(scores)] * 8, 0.3, 0.3))
    flags = "--teacher filter --steps 6 --validations 6 --select exchange"
    assert fit(recipe, tmp_path, flags).summary()["selected_step"] == 3


def test_a_second_thread_changes_no_weight(recipe, tmp_path, monkeypatch):
    threads, results = torch.get_num_threads(), []
    score = NoiseScreen.score

    def score_slowly(screen, step, mask_of):
        time.sleep(0.05)
        score(screen, step, mask_of)

    # A screen that starts at once and lags, and whose verdicts decide what is set aside.
    monkeypatch.setattr(NoiseScreen, "score", score_slowly)
    monkeypatch.setattr(SelfTraining, "screen_patience", 0)
    for count in (1, 2):
        torch.set_num_threads(count)
        try:
            flags = "--teacher filter --steps 24 --rounds 5"
            experiment = fit(recipe, tmp_path / str(count), flags)
            student = Checkpoints(experiment.checkpoints).load_newest()["phases"][-1]["phase"]
            assert student["screen.kept"].all()
            results.append(torch.cat([weights(experiment.model), student["screen.kept"]]))
            assert torch.get_num_threads() == count
        finally:
            torch.set_num_threads(threads)
    assert results[0].equal(results[1])


def test_the_first_transform_of_a_helper_thread_rounds_like_any_other():
    script = """
import torch
from pulse.threads import helper_threads

torch.set_num_threads(1)
audio = torch.linspace(0, 99, 51_200).sin()
assert helper_threads(1).submit(torch.fft.rfft, audio).result().equal(torch.fft.rfft(audio))
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
