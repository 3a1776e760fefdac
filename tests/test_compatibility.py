"""What the first release offered keeps working, and what it wrote keeps opening."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import release_script
import torch
import yaml
from helpers import CONF, ROOT, Recipe, weights
from release_script import AUDIO, SHORT, VARIANTS, runs, surface, train

from pulse import Enhancer
from pulse.config.parsing import parse_settings

pytestmark = pytest.mark.slow
FIRST_RELEASE = "e929079"
RELEASED = (
    "mixit mixit_compact noisy_target pulse pulse_cpu pulse_released pulse_remix pulse_unbiased "
    "pulse_unweighted supervised supervised_compact"
).split()


@pytest.fixture(scope="module")
def old_source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first-release")
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy lacks commit {FIRST_RELEASE}; run 'git fetch --unshallow'")
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder


@pytest.fixture(scope="module")
def data(corpus):
    return {name: corpus / f"test-{name}" for name in ("noisy", "noise", "clean")}


@pytest.fixture(scope="module")
def old(old_source, data):
    """A recipe that the first release wrote: a model of each YAML, and unfinished runs."""
    recipe = Recipe(old_source / "recipe")
    env = {"PYTHONPATH": str(old_source), "OMP_NUM_THREADS": str(torch.get_num_threads())}
    command = [sys.executable, release_script.__file__, recipe.folder, *data.values()]
    subprocess.run(command, env=os.environ | env, check=True)
    assert str(old_source) in json.loads((recipe / "surface.json").read_text())["file"]
    return recipe


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return Recipe.new(tmp_path_factory.mktemp("today") / "recipe")


def test_every_flag_key_and_parameter_is_still_offered(old):
    before, today = json.loads((old / "surface.json").read_text()), surface()
    del before["file"]
    assert "--teacher_steps" in before["train"] and len(before["pulse.Enhancer"]) == 6
    lost = {name: set(offered) - set(today[name]) for name, offered in before.items()}
    assert not any(lost.values()), lost


@pytest.mark.parametrize("name", ["demo", "librispeech_demand", "template", "timit_demand"])
def test_every_option_of_a_recipe_is_still_offered(old_source, name):
    before, today = (
        set(
            re.findall(r"^(\w+)=", (root / f"egs/{name}/run.sh").read_text().split("\n. ")[0], re.M)
        )
        for root in (old_source, ROOT)
    )
    assert "stop_stage" in before and before <= today


def test_keys_that_a_yaml_omits_keep_their_defaults(old):
    for conf in RELEASED:
        before = yaml.safe_load((old / f"exp/{conf}/config.yaml").read_text())
        today = parse_settings(["--conf", str(CONF / f"{conf}.yaml"), *SHORT.split()]).flat()
        assert before.items() <= today.items()


@pytest.mark.parametrize("tag", [*RELEASED, *VARIANTS])
def test_a_yaml_gives_the_same_weights_and_its_old_model_the_same_audio(
    old, new, data, tag, monkeypatch
):
    monkeypatch.chdir(new.folder)
    train(tag, *runs()[tag], data)
    model = f"exp/{tag}/model.pt"
    assert weights(new / model).equal(weights(old / model))
    expected = np.load(old / f"exp/{tag}/output.npy")
    assert np.allclose(Enhancer(old / model)(AUDIO, 16_000), expected, atol=1e-5)


@pytest.mark.parametrize("tag", ["pulse", "filter"])
def test_an_old_checkpoint_resumes_on_its_old_dump(old, tag, monkeypatch, capsys):
    monkeypatch.chdir(old.folder)
    train(f"half-{tag}", *runs()[tag])
    log = capsys.readouterr().err
    assert log.count("is up to date") == 2 and "Resuming at" in log
    assert old.weights(f"half-{tag}") == old.weights(tag)


def test_an_old_recipe_carries_on_through_its_own_scripts(old, data):
    options = [f"--{name}={path}" for name, path in data.items()]
    options += ["--tag", "half-pulse_remix", "--train-args", SHORT, "--nj", 1]
    assert old.run(*options).count("skipped") == 3
    assert "Resuming at student step 4" in old.log("half-pulse_remix")
    assert old.weights("half-pulse_remix") == old.weights("pulse_remix")
    assert old.results("half-pulse_remix")["summary"]["si_snr"]["output"]["count"]


def test_an_old_recipe_runs_from_nothing(old, data, tmp_path):
    written = shutil.ignore_patterns("data", "dump", "exp")
    recipe = Recipe(Path(shutil.copytree(old.folder, tmp_path / "recipe", ignore=written)))
    options = (f"--{name}={path}" for name, path in data.items())
    recipe.run(*options, "--train-args", SHORT, "--stop-stage", 3)
    assert recipe.weights("pulse_remix") == old.weights("pulse_remix")
