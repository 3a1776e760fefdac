"""A recipe from `pulse new-recipe`: what it writes, skips, repeats and refuses."""

import json
import os
import shutil

import numpy as np
import pytest
import soundfile
from helpers import ROOT, TINY, broken, calls, noise, wait_until, weights, write

from pulse.data.features import TrainingData
from pulse.recipe.enhance_stage import EnhanceSet
from pulse.recipe.experiment import Experiment

TAG = ("--tag", "a", "--train-args", TINY)


def test_every_stage_leaves_a_log_and_its_files(finished):
    for name in [f"log/stage{n}.log" for n in range(6)] + ["model.pt", "report.html"]:
        assert (finished / f"exp/a/{name}").stat().st_size
    assert "student step 40/40" in finished.log("a") and "\r" not in finished.log("a")
    assert "| SI-SNR (dB) |" in (finished / "exp/a/RESULTS.md").read_text()
    summary = finished.results("a")["summary"]
    assert summary["si_snr"]["input"]["count"] == summary["si_snr"]["output"]["count"] == 5
    assert "stoi" not in summary
    enhanced = sorted((finished / "exp/a/enhanced/test_noisy").iterdir())
    assert [soundfile.info(path).frames for path in enhanced] == [16_000] * 5


def test_a_recipe_that_has_moved_skips_finished_stages_without_numpy(copied, corpus, tmp_path):
    before = (copied / "exp/a/model.pt").stat().st_mtime_ns
    assert copied.run(*corpus.options, *TAG, env=broken("numpy", tmp_path)).count("skipped") == 6
    assert (copied / "exp/a/model.pt").stat().st_mtime_ns == before


@pytest.mark.slow
def test_a_recipe_may_move_between_stages_and_only_two_import_torch(
    recipe, corpus, finished, tmp_path
):
    no_torch = broken("torch", tmp_path)
    for stage, jobs in enumerate((3, 3, 3, 1, 1, 3)):
        options = [*(corpus.options if stage == 0 else []), *TAG, "--nj", jobs]
        env = None if stage in (3, 4) else no_torch
        recipe.run(*options, "--stage", stage, "--stop_stage", stage, env=env)
        recipe.folder = recipe.folder.rename(recipe.folder.with_name(f"my JOB's $recipe {stage}"))
    assert recipe.outcome("a") == finished.outcome("a")


def test_a_tag_refuses_other_settings_and_other_data(copied, corpus, finished):
    output = copied.run(*TAG, "--prior", "0.5", "--stage", 3, fails=True)
    assert "prior was auto and is now 0.5" in output
    output = copied.run(*corpus.options, "--noise", corpus / "test-noise", *TAG, fails=True)
    assert "the data differ in train_noise" in output
    assert "is up to date" in copied.run("--tag", "a", "--stage", 4)
    assert copied.outcome("a") == finished.outcome("a")


def test_more_steps_continue_training_and_renew_the_scores(copied, finished):
    output = copied.run_here("--tag", "a", "--train-args", f"{TINY} --steps 60")
    assert "Resuming at student step 40" in output
    assert copied.results("a")["clips"] != finished.results("a")["clips"]


def test_a_failed_attempt_to_train_longer_leaves_the_model_usable(copied):
    for path in (copied / "exp/a/checkpoints").iterdir():
        os.truncate(path, 5000)
    longer = ("--tag", "a", "--stage", 3, "--train-args", f"{TINY} --steps 44")
    for _ in range(2):
        assert "every checkpoint is damaged" in copied.run_here(*longer, fails=True)
    (copied / "exp/a/scores/.done").unlink()
    output = copied.run("--tag", "a", "--stage", 4, "--seed", 1, "--nj", 1)
    assert "has not finished, so this is still the model of step" in output
    assert "--seed has no effect" in output


@pytest.mark.parametrize(("options", "notes"), [((), 0), (("--steps", 5), 1)])
def test_only_what_the_user_set_is_said_to_have_no_effect(recipe, options, notes):
    shutil.copy(ROOT / "egs/demo/run.sh", recipe.folder)
    (recipe / "exp/default").mkdir(parents=True)
    (recipe / "exp/default/config.yaml").touch()
    assert recipe.run("--stage", 4, *options, fails=True).count("no effect") == notes


def test_a_damaged_model_is_rebuilt_from_its_checkpoint(copied, finished):
    content = bytearray((path := copied / "exp/a/model.pt").read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert "damaged, so it is rebuilt" in copied.run_here(*TAG, "--stage", 3, "--stop-stage", 3)
    assert copied.weights("a") == finished.weights("a")


def test_what_a_recipes_own_script_has_just_prepared_is_used(pulse, corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = []
    for prefix in ("", "test-"):
        pulse("prepare", *(f"--{k}={corpus / (prefix + k)}" for k in ("noisy", "noise")), "staging")
        pulse("adopt", "--staging", "staging", "--exp", "exp/a")
        found.append(pulse("locate", "--exp", "exp/a")[1])
    assert all(found) and found[0] != found[1]


def test_gather_passes_over_a_sweeps_table(pulse, finished, tmp_path):
    (tmp_path / "sweep.md").touch()
    assert "high-pass" in pulse("gather", tmp_path / "sweep.md", finished / "exp/a")[1]


def test_other_stft_settings_get_a_dump_of_their_own(copied):
    first = copied.dump
    before = {path: path.stat().st_mtime_ns for path in first.rglob("*")}
    copied.run(
        "--tag", "b", "--stage", 1, "--stop-stage", 2, "--train-args", f"{TINY} --hop-length 128"
    )
    assert len(list((copied / "dump").iterdir())) == 2
    assert {path: path.stat().st_mtime_ns for path in first.rglob("*")} == before


def test_a_changed_recording_makes_the_stages_run_again(recipe, corpus, tmp_path):
    noisy = shutil.copytree(corpus / "noisy", tmp_path / "noisy")
    options = ("--noisy", noisy, "--noise", corpus / "noise", "--stop-stage", 1)
    recipe.run(*options)
    os.utime(write(noisy / "000.wav", calls(1, 99)), (1, 1))
    assert "skipped" not in recipe.run(*options)


@pytest.mark.parametrize(
    ("lost", "stage", "named"),
    [
        ("data/*-clips-*/train_noise/audio/00*.wav", 2, 1),
        ("dump/*/train_noisy/feats.1.ark", 3, 2),
        ("exp/a/model.pt", 4, 3),
        ("exp/a/enhanced/test_noisy/017.wav", 5, 4),
    ],
)
def test_a_stage_with_partial_input_names_the_stage_to_run(copied, lost, stage, named):
    next(copied.folder.glob(lost)).unlink()
    assert f"run stage {named} first" in copied.run(*TAG, "--stage", stage, fails=True)


def test_one_failed_job_of_four_fails_its_stage_and_runs_again_alone(copied, finished):
    shutil.rmtree(copied / "dump")
    copied.break_job(3)
    assert "1 of 4 jobs failed" in copied.run(*TAG, "--stage", 2, "--nj", 4, fails=True)
    assert "run stage 2 first" in copied.run(*TAG, "--stage", 3, fails=True)
    copied.break_job(None)
    for log in copied.folder.glob("exp/a/log/dump.*"):
        log.unlink()
    copied.run(*TAG, "--stage", 2, "--stop-stage", 2, "--nj", 4)
    assert [log.name for log in copied.folder.glob("exp/a/log/dump.*")] == ["dump.3.log"]
    mended, whole = (TrainingData.open(recipe.dump).noisy for recipe in (copied, finished))
    assert len(mended) == len(whole)
    assert all(np.array_equal(mended.spectrum(n), whole.spectrum(n)) for n in range(len(whole)))


def test_enhancing_keeps_what_its_finished_jobs_wrote(copied, finished, monkeypatch):
    monkeypatch.chdir(copied.folder)
    shutil.rmtree("exp/a/enhanced")
    work = EnhanceSet(copied.clips, Experiment(copied / "exp/a"))
    assert work.plan(4) == [1, 2, 3, 4]
    for job in (1, 2, 4):
        work.run_job(job)
    assert "run stage 4 first" in copied.run(*TAG, "--stage", 5, fails=True)
    assert work.plan(4) == [3]
    shutil.rmtree("exp/a/scores")
    copied.run_here(*TAG)
    assert copied.outcome("a") == finished.outcome("a")


def test_two_runs_cannot_write_one_experiment(copied):
    first = copied.start("--tag", "a", "--stage", 3, "--train-args", f"{TINY} --steps 99999")
    try:
        wait_until(lambda: "Resuming" in copied.log("a"))
        assert "another run is writing here" in copied.run(*TAG, fails=True)
    finally:
        first.terminate()
        first.communicate()


def test_clean_references_do_not_reach_the_default_method(recipe, corpus, finished):
    recipe.run_here(*corpus.options, "--clean", corpus / "clean", *TAG, "--stop-stage", 3)
    assert weights(recipe / "exp/a/model.pt").equal(weights(finished / "exp/a/model.pt"))


@pytest.mark.slow
def test_with_no_test_set_held_out_recordings_are_scored(recipe, tmp_path):
    for index, name in enumerate(["a b.wav", "-é/鳥 $(touch ran);'.FLAC", "x/a b.wav"]):
        write(tmp_path / "noisy" / name, calls(4, index) + noise(4, index), subtype="PCM_16")
        write(tmp_path / "noise" / name, noise(0.3 + 3 * index, 9), subtype="PCM_16")
    before = sorted(tmp_path.glob("nois?/**/*"))
    recipe.run("--noisy", "noisy", "--noise", "noise", *TAG, "--nj", 8, "--stop-stage", 2)
    recipe.run_here(*TAG)
    assert set(recipe.results("a")["summary"]) == {"energy_kept", "noise_suppression"}
    assert sorted(tmp_path.glob("nois?/**/*")) == before
    assert not list(tmp_path.rglob("ran"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--stop-stages", "1"], "unknown option --stop-stages"),
        (["--speech", "yes"], "takes true or false"),
        (["--config", "conf/pulse.yaml"], "use --conf for YAML"),
        (["--prior", "1.5"], "strictly between 0 and 1"),
        (["--tag", "../x"], "use letters"),
        (["--stage", "3"], "run stage 0 first"),
        (["--backend", "sge"], "choose local or slurm"),
        ([], "give --noisy, with --noise if you have it"),
    ],
)
def test_a_mistake_gets_one_line(recipe, options, message):
    (line,) = [line for line in recipe.run(*options, fails=True).splitlines() if "ERROR" in line]
    assert message in line


def test_new_recipe_leaves_a_folder_in_use_alone(pulse, tmp_path):
    (tmp_path / "run.sh").write_text("mine")
    assert pulse("new-recipe", tmp_path)[0] == 1
    assert (tmp_path / "run.sh").read_text() == "mine"


def test_a_file_of_a_later_format_asks_for_an_upgrade(copied):
    path = copied / "exp/a/training.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    assert "upgrade pulse-se" in copied.run(*TAG, "--stage", 4, fails=True)
