"""The default keeps what it has never heard, and a model that erases a sound says so."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from helpers import RATE, Recipe, noise, settings, weights, write

from pulse import Enhancer, PulseError
from pulse.data.features import TrainingData
from pulse.data.sampling import mean_power
from pulse.inference.harm import HarmWatch, is_widespread, name_times
from pulse.inference.model import Model
from pulse.methods import open_remix
from pulse.methods.self_training import NoiseScreen, SelfTraining
from pulse.recipe.experiment import Experiment
from pulse.recipe.fit import Fit, plan_phases
from pulse.training.checkpoints import Checkpoints
from pulse.training.diagnosis import collapse_of
from pulse.training.ranks import Ranks
from pulse.training.trainer import Order
from pulse.training.validation import Selection, Validation

SMALL = (
    "--sample-rate 16000 --clip-samples 16000 --n-fft 256 --hop-length 128 --probe-steps 4 "
    "--teacher-steps 40 --prior 0.6 --rounds 3 --validations 1 --select last --batch-size 4"
)
STEPS = 240


def grunts(seconds):
    """Low and buzzy, where the whistles that the models learn from are high and pure."""
    time = np.arange(int(seconds * RATE)) / RATE
    phase = 2 * np.pi * np.cumsum(170 + 25 * np.sin(5 * time)) / RATE
    tone = sum(np.sin(order * phase) / order for order in range(1, 13))
    return (tone * np.sin(2 * np.pi * 2.5 * time).clip(0)).astype(np.float32)


def whistles(seconds, seed):
    rng, time = np.random.default_rng(seed), np.arange(int(seconds * RATE)) / RATE
    envelope = np.sin(2 * np.pi * (3 * time + rng.random())).clip(0)
    return (0.15 * envelope * np.sin(2 * np.pi * rng.uniform(3000, 4000) * time)).astype(np.float32)


def wind(seconds, seed):
    """Gusty in half of the training clips; seeds from 900 on are for the tests, and are calm."""
    return noise(seconds, 4 * seed + (seed >= 900 or seed % 2))


def with_grunts(seconds, start, end):
    bed, sound = wind(seconds, 900), np.zeros(seconds * RATE, np.float32)
    sound[start * RATE : end * RATE] = 5 * bed.std() * grunts(end - start)
    return bed + sound, sound


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    """`default` and `pulse_remix` on whistles in wind; they are tested on grunts."""
    folder = tmp_path_factory.mktemp("trust")
    for seed in range(24):
        write(folder / f"noisy/{seed}.wav", whistles(1, seed) + wind(1, seed))
        write(folder / f"noise/{seed}.wav", wind(1, 100 + seed))
    for seed in range(4):
        write(folder / f"test/<{seed}>.wav", with_grunts(2 + seed, 1, 2)[0])
    recipe = Recipe.new(folder / "recipe")
    data = ("--noisy", folder / "noisy", "--noise", folder / "noise")
    data += ("--test-noisy", folder / "test", "--train-args", f"{SMALL} --steps {STEPS}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pulse.methods.checks.HARM_NET_STEPS", 80)
        for conf in ("default", "pulse_remix"):
            recipe.run_here(*data, "--conf", f"conf/{conf}.yaml")
    return recipe


def kept_share(recipe, tag):
    noisy, sound = with_grunts(3, 0, 3)
    return np.dot(Enhancer(recipe / f"exp/{tag}/model.pt")(noisy, RATE), sound) / sound.dot(sound)


def test_a_sound_in_neither_folder_survives(recipe):
    assert kept_share(recipe, "default") > 0.35
    assert kept_share(recipe, "pulse_remix") < 0.1
    bed = wind(3, 901)
    assert Enhancer(recipe / "exp/default/model.pt")(bed, RATE).std() < 0.15 * bed.std()


def test_enhance_names_the_file_and_the_time(recipe, pulse, tmp_path):
    write(tmp_path / "in/grunt.wav", np.stack([wind(9, 902), with_grunts(9, 5, 7)[0]], 1))
    write(tmp_path / "in/call.wav", whistles(9, 50) + wind(9, 903))

    def enhance(tag, out, *options):
        model = recipe / f"exp/{tag}/model.pt"
        status, _, log = pulse(
            "enhance", "--model", model, tmp_path / "in", tmp_path / out, *options
        )
        assert status == 0
        return log

    log = enhance("pulse_remix", "a")
    line = re.search(r"grunt.wav: removed a sound unlike .* at (.*)", log)[1]
    times = list(map(float, re.findall(r"\d+\.\d+", line)))
    assert 4.6 < min(times) < 5.3 and 6.5 < max(times) < 7.4
    assert "call.wav" not in log and "1 of 2 files, named above" in log
    assert line in enhance("pulse_remix", "b", "--piece-seconds", 1)
    assert "unlike" not in enhance("pulse_remix", "c", "--max-attenuation-db", 2)
    assert "unlike" not in enhance("default", "d")


def test_enhance_ranks_what_it_removed_even_after_a_run_without_the_list(recipe, pulse, tmp_path):
    write(tmp_path / "in/grunt.wav", with_grunts(9, 5, 6)[0])
    write(tmp_path / "in/call.wav", whistles(9, 50) + wind(9, 903))
    folders, table = (tmp_path / "in", tmp_path / "out"), tmp_path / "removed.csv"
    command = "enhance", "--model", recipe / "exp/pulse_remix/model.pt", *folders
    pulse(*command)
    for is_resumed in (False, True):
        assert ("finished by an earlier" in pulse(*command, "--removed", table)[2]) == is_resumed
        first, *_ = rows = list(csv.DictReader(table.read_text().splitlines()))
        assert first["file"].endswith("grunt.wav") and 4.9 < float(first["start"]) < 6
        assert float(first["low_hz"]) < 400 and float(first["loss_db"]) > 10
        assert sum(float(row["end"]) - float(row["start"]) for row in rows) < 1.8


def test_a_model_with_no_harm_net_enhances_alike_and_says_nothing(recipe, pulse, tmp_path):
    content = torch.load(recipe / "exp/pulse_remix/model.pt", weights_only=True)
    del content["extras"]
    torch.save(content, tmp_path / "old.pt")
    noisy = with_grunts(3, 1, 2)[0]
    new, old = Enhancer(recipe / "exp/pulse_remix/model.pt"), Enhancer(tmp_path / "old.pt")
    assert np.allclose(old(noisy, RATE), new(noisy, RATE), atol=1e-5)
    assert new.suspects(noisy, RATE) and old.suspects(noisy, RATE) is None
    source = write(tmp_path / "in.wav", noisy)
    status, _, log = pulse("enhance", "--model", tmp_path / "old.pt", source, tmp_path / "out.wav")
    assert status == 0 and "WARNING" not in log


def test_the_report_and_the_summary_tell_of_harm(recipe):
    narrow, default = (recipe.results(tag) for tag in ("pulse_remix", "default"))
    assert (narrow["harm"]["flagged"], default["harm"]["flagged"]) == (4, 0)
    assert "In 4 of 4 noisy test clips" in narrow["warnings"][0]
    assert "erases sounds that it was not trained on" in narrow["warnings"][1]
    page = (recipe / "exp/pulse_remix/report.html").read_text()
    assert page.index("Was a wanted sound removed?") < page.index("<h2>Listen")
    assert page.count("<h3>Suspect") == 3 and "<0>" not in page
    lost = [
        json.loads((recipe / f"exp/{tag}/training.json").read_text())["probe_sounds_lost"]
        for tag in ("pulse_remix", "default")
    ]
    assert lost[0] > lost[1] + 0.1
    assert narrow["run"]["faintest_snr_db"] > default["run"]["faintest_snr_db"] + 3
    top = narrow["removed"][0]
    assert top["file"].endswith(">.wav") and 0.9 < top["start"] < 2 and top["low_hz"] < 400
    assert page.count("<h3>Removed") == 3
    for name in ("RESULTS.md", "report.html"):
        text = (recipe / "exp/default" / name).read_text()
        assert "The model loses most test sounds that are fainter than" in text
        assert "In 0 of" not in text and "suspect_clips" not in text.replace("\\", "")


def test_a_sound_that_validation_missed_is_no_collapse(recipe):
    model, noisy = (
        Model.load(recipe / "exp/default/model.pt"),
        TrainingData.open(recipe.dump).noisy,
    )
    nothing_kept = Validation([0.0], 0.0, 0.0)
    assert collapse_of(model, noisy, nothing_kept) is None
    model.net.head.bias.data[:4] += 1000
    assert collapse_of(model, noisy, nothing_kept) == "removes"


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


def test_a_changed_constant_makes_another_experiment(recipe, tmp_path):
    chosen, experiment = settings("default", f"{SMALL} --steps {STEPS}"), Experiment(tmp_path)
    shutil.copytree(recipe / "exp/default", tmp_path, dirs_exist_ok=True)
    assert not experiment.needs_training(chosen, recipe.dump)
    path = tmp_path / "identity.json"
    path.write_text(path.read_text().replace('"mask_gate": 0.08', '"mask_gate": 0.5'))
    with pytest.raises(PulseError, match=r"mask_gate in config/tuning.py was 0.5 and is now 0.08"):
        experiment.needs_training(chosen, recipe.dump)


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


def test_stretches_are_joined_and_the_clearest_are_named():
    frames = np.tile(np.float32([0, 1]), (1, 3000, 1))
    for number, start in enumerate(range(100, 2900, 400)):
        frames[0, start : start + 100, 0] = 0.9 - 0.05 * number
    watch = HarmWatch(0.1)
    for part in np.array_split(frames, 7, 1):
        watch.add(part)
    suspects = watch.suspects()
    assert len(suspects) == 7 and watch.worst().loss == pytest.approx(0.9)
    assert 7 < suspects[0].start <= 10 and 19.9 <= suspects[0].end < 23
    assert name_times(suspects).endswith(" s and 2 more")
    assert not HarmWatch(0.1).suspects() and HarmWatch(0.1).worst() is None
    assert [is_widespread(*c) for c in ((0, 1), (1, 1), (2, 9), (5, 100), (20, 100))] == [
        0,
        1,
        0,
        0,
        1,
    ]
