"""What each release offered keeps working, and what it wrote keeps opening.

A release is taken from git history and run beside today's code, both on the release's own YAMLs.
To keep what the releases wrote from one run to the next, name a folder in PULSE_RELEASE_CACHE.
"""

import fcntl
import hashlib
import inspect
import json
import os
import platform
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import release_script
import torch
from helpers import ROOT, Recipe, calls, noise, weights, write
from release_script import DEFAULT_TAG, RUNS, SECOND, train

from pulse import Enhancer

pytestmark = pytest.mark.slow
EVERY_RUN = [(commit, tag) for commit, runs in RUNS.items() for tag in runs]
HALF_RUNS = [(commit, tag) for commit, tag in EVERY_RUN if RUNS[commit][tag].half]


@dataclass
class Release:
    folder: Path

    def __post_init__(self):
        self.source, self.corpus = self.folder / "source", self.folder / "corpus"
        self.recipe = Recipe(self.folder / "recipe")

    @property
    def record(self):
        return json.loads((self.recipe / "record.json").read_text())

    def model(self, tag):
        return self.recipe / f"exp/{tag}/model.pt"

    def copy(self, folder, *left_out):
        ignore = shutil.ignore_patterns(*left_out)
        return Recipe(shutil.copytree(self.recipe.folder, folder, symlinks=True, ignore=ignore))

    def write(self, commit):
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"this copy lacks commit {commit}; run 'git fetch --unshallow'")
        shutil.rmtree(self.folder, ignore_errors=True)
        self.source.mkdir(parents=True)
        subprocess.run(["tar", "x"], cwd=self.source, input=archive.stdout, check=True)
        for index in range(5):
            clean, other = calls(1, index), noise(1, 1000 + index)
            write(self.corpus / f"clean/{index}.wav", clean)
            write(self.corpus / f"noisy/{index}.wav", clean + noise(1, index))
            write(self.corpus / f"noise/{index}.wav", other)
            write(self.corpus / f"impure/{index}.wav", other + (index == 2) * 3 * clean)
        env = {"PYTHONPATH": str(self.source), "OMP_NUM_THREADS": str(torch.get_num_threads())}
        command = [sys.executable, release_script.__file__, commit, self.folder]
        subprocess.run(command, env=os.environ | env, cwd=self.folder, check=True)


def cache_key():
    """What the releases' results depend on."""
    code = inspect.getsource(release_script), inspect.getsource(Release.write)
    machine = platform.node(), torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
    software = sys.executable, torch.__version__, np.__version__
    return hashlib.sha256(repr((code, machine, software)).encode()).hexdigest()[:12]


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """Runs a release when it is first asked for. Tests change only copies of what it wrote."""
    kept = os.environ.get("PULSE_RELEASE_CACHE")
    root = Path(kept).resolve() if kept else tmp_path_factory.mktemp("releases")
    root.mkdir(parents=True, exist_ok=True)
    key, tried = cache_key(), set()

    def release(commit):
        found = Release(root / f"{commit}-{key}")
        with (root / f"{commit}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (found.recipe / "record.json").exists():
                assert commit not in tried, f"{commit} failed to run; see the first error"
                try:
                    found.write(commit)
                except subprocess.CalledProcessError:
                    tried.add(commit)
                    raise
        return found

    return release


@pytest.fixture
def old(releases, commit, monkeypatch):
    release = releases(commit)
    # Child processes run this checkout, whichever one is installed.
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.syspath_prepend(release.recipe.folder)
    return release


@pytest.fixture
def new(old, tmp_path, monkeypatch):
    """The working directory: empty, but for the release's YAMLs."""
    shutil.copytree(old.recipe / "conf", tmp_path / "conf")
    monkeypatch.chdir(tmp_path)
    return Recipe(tmp_path)


def assert_same_model(path, expected):
    assert weights(path).equal(weights(expected))
    today, before = (torch.load(p, weights_only=True).get("extras", {}) for p in (path, expected))
    assert not [name for name in before if not today[name].equal(before[name])]


def stored(recipe):
    """The clips and arks, with the times at which they were written."""
    files = [*recipe.folder.glob("data/*-clips-*/**/*.wav"), *recipe.folder.glob("dump/**/*.ark")]
    assert files
    return {path: path.stat().st_mtime_ns for path in files}


def script_options(old, commit):
    run = RUNS[commit][DEFAULT_TAG[commit]]
    data = [f"--{name}={path}" for name, path in run.data(old.corpus).items()]
    return [*data, "--train-args", run.flags, "--nj", 1]


@pytest.mark.parametrize("commit", RUNS)
def test_every_flag_is_still_offered(old):
    before, today = old.record["flags"], release_script.flags()
    assert "--teacher_steps" in before["train"]
    assert not [(name, flag) for name in before for flag in before[name] if flag not in today[name]]


@pytest.mark.parametrize("commit", RUNS)
def test_every_public_name_still_takes_the_calls_that_it_took(old):
    before, today = old.record["signatures"], release_script.signatures(old.record["modules"])
    assert "keep_above_band" in before["pulse.Enhancer"]
    assert not set(before) - set(today)
    broken = []
    for name, parameters in before.items():
        for key, was in parameters.items():
            now = today[name].get(key)
            if not now or any(was[k] not in (None, now[k]) for k in ("position", "default")):
                broken.append(f"{name}: {key} was {was} and is {now}")
        for key, now in today[name].items():
            if now["required"] and not parameters.get(key, {}).get("required"):
                broken.append(f"{name}: {key} has become required")
    assert not broken


@pytest.mark.parametrize("commit", RUNS)
def test_every_option_and_yaml_of_a_recipe_is_still_offered(old, tmp_path):
    scripts = [path.relative_to(old.source) for path in old.source.glob("egs/*/run.sh")]
    assert len(scripts) >= 4
    for script in scripts:
        before, today = (
            set(re.findall(r"^(\w+)=", (root / script).read_text().split("\n. ")[0], re.M))
            for root in (old.source, ROOT)
        )
        assert "stop_stage" in before and before <= today, script
    release_script.call("new-recipe", tmp_path / "recipe")
    assert set(os.listdir(old.recipe / "conf")) <= set(os.listdir(tmp_path / "recipe/conf"))


@pytest.mark.parametrize(("commit", "tag"), EVERY_RUN)
def test_a_released_yaml_gives_the_same_weights(old, new, commit, tag):
    train(tag, RUNS[commit][tag], old.corpus)
    assert_same_model(new / f"exp/{tag}/model.pt", old.model(tag))


@pytest.mark.parametrize(("commit", "tag"), EVERY_RUN)
def test_an_old_model_gives_the_same_audio_and_suspects(old, commit, tag):
    today = release_script.outputs(old.model(tag), tag, RUNS[commit][tag])
    before = np.load(old.recipe / f"exp/{tag}/outputs.npz")
    for name, values in today.items():
        np.testing.assert_allclose(values, before[name], rtol=0, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("commit", [SECOND])
def test_training_in_python_takes_every_keyword_and_gives_the_same_weights(old, new):
    keywords = old.record["keywords"]
    assert {"labels", "test_clean", "rounds"} <= set(keywords)
    assert isinstance(release_script.train_in_python(keywords), Enhancer)
    assert_same_model(new / "exp/python/model.pt", old.model("python"))


@pytest.mark.parametrize(("commit", "tag"), HALF_RUNS)
def test_an_old_checkpoint_resumes_on_its_old_dump(old, commit, tag, tmp_path, monkeypatch, capsys):
    recipe = old.copy(tmp_path / "recipe")
    before = stored(recipe)
    monkeypatch.chdir(recipe.folder)
    train(f"half-{tag}", RUNS[commit][tag], old.corpus)
    assert re.search(rf"Resuming .*step {old.record[f'half-{tag}']}\b", capsys.readouterr().err)
    assert stored(recipe) == before
    assert_same_model(recipe / f"exp/half-{tag}/model.pt", old.model(tag))


@pytest.mark.parametrize("commit", RUNS)
def test_an_old_recipe_carries_on_through_its_own_scripts(old, commit, tmp_path):
    recipe, tag = old.copy(tmp_path / "recipe"), f"half-{DEFAULT_TAG[commit]}"
    before = stored(recipe)
    recipe.run(*script_options(old, commit), "--tag", tag)
    assert re.search(rf"Resuming .*step {old.record[tag]}\b", recipe.log(tag))
    assert stored(recipe) == before
    assert_same_model(recipe / f"exp/{tag}/model.pt", old.model(DEFAULT_TAG[commit]))
    assert recipe.results(tag)["summary"]["si_snr"]["output"]["count"]


@pytest.mark.parametrize("commit", RUNS)
def test_an_old_recipe_runs_from_nothing(old, commit, tmp_path):
    recipe = old.copy(tmp_path / "recipe", "data", "dump", "exp")
    recipe.run(*script_options(old, commit), "--tag", "a", "--stop-stage", 3)
    assert_same_model(recipe / "exp/a/model.pt", old.model(DEFAULT_TAG[commit]))
