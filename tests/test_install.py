"""Installed copies, and what starts without torch."""

import os
import re
import shutil
import site
import subprocess
import sys
from importlib import metadata

import numpy as np
import pytest
import torch
from helpers import CONF, RATE, ROOT, TINY, Recipe, calls, noise, write
from packaging.requirements import Requirement

from pulse import Enhancer, PulseError
from pulse.dsp.resample import resample


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.slow
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_works_with_the_checkout_gone(tmp_path, corpus, finished, way):
    checkout, environment = tmp_path / "checkout", tmp_path / "environment"
    for name in run("git", "ls-files", "-z", cwd=ROOT).stdout.strip("\0").split("\0"):
        (checkout / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, checkout / name, follow_symlinks=False)
    if way == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, checkout)
        (source,) = tmp_path.glob("*.whl")
    else:
        for words in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@invalid commit -m all",
        ):
            run("git", *words.split(), cwd=checkout)
        source = f"git+{checkout.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    # Tests use no network, so the dependencies are linked in, without this project.
    (packages,) = environment.glob("lib/*/site-packages")
    for folder in site.getsitepackages():
        for entry in os.scandir(folder) if os.path.isdir(folder) else ():
            if "pulse" not in entry.name and not (packages / entry.name).exists():
                (packages / entry.name).symlink_to(entry.path)
    run(
        environment / "bin/python",
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-build-isolation",
        source,
    )
    shutil.rmtree(checkout)
    where = run(environment / "bin/python", "-c", "import pulse; print(pulse)", cwd=tmp_path)
    assert str(environment) in where.stdout
    run(environment / "bin/pulse", "new-recipe", tmp_path / "mine")
    recipe = Recipe(tmp_path / "mine")
    assert sorted(os.listdir(recipe / "conf")) == sorted(os.listdir(CONF))
    recipe.run(*corpus.options, "--tag", "a", "--train-args", TINY, env={"PULSE_PYTHON": ""})
    assert recipe.outcome("a") == finished.outcome("a")


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_and_version_load_nothing_heavy(option):
    done = run(sys.executable, "-X", "importtime", "-m", "pulse", option)
    assert "pulse" in done.stdout and "pulse.bin.main" in done.stderr
    assert "numpy" not in done.stderr


def test_a_torchaudio_that_does_not_match_gets_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    with pytest.raises(PulseError, match="pip install --force-reinstall torch torchaudio"):
        resample(calls(1), 48_000, RATE)


def requirements_of(names):
    """These distributions, and all that they need."""
    for name in names:
        yield (found := metadata.distribution(name))
        needs = map(Requirement, found.requires or [])
        yield from requirements_of(n.name for n in needs if not n.marker or n.marker.evaluate())


@pytest.fixture
def without_torch(tmp_path):
    """Runs a Python that has only the packages which docs/install.md lists for enhancing."""
    (line,) = re.findall(r"^pip install (numpy .*)", (ROOT / "docs/install.md").read_text(), re.M)
    (packages := tmp_path / "packages").mkdir()
    for found in requirements_of(line.split()):
        for name in {file.parts[0] for file in found.files} - {"..", *os.listdir(packages)}:
            (packages / name).symlink_to(found.locate_file(name))
    env = os.environ | {"PYTHONPATH": f"{packages}{os.pathsep}{ROOT}"}
    return lambda *arguments: run(sys.executable, "-S", *arguments, env=env, cwd=tmp_path)


def test_a_machine_with_no_torch_enhances(without_torch, model, live_model, tmp_path):
    torch.save(torch.load(model, weights_only=True), tmp_path / "old.pt")
    np.save(tmp_path / "in.npy", audio := np.stack([calls(1), noise(1)]))
    script = """
import sys, numpy as np, pulse
audio, (enhancer, live) = np.load("in.npy"), map(pulse.Enhancer, sys.argv[1:])
np.savez("out.npz", whole=enhancer(audio, 44_100), live=live.live(48_000, 2)(audio))
try:
    pulse.Enhancer("old.pt")
except pulse.PulseError as error:
    print(error)
"""
    said = without_torch("-c", script, model, live_model).stdout
    assert said.startswith("old.pt: ") and "pulse export" in said and "No module named" in said
    outputs = np.load(tmp_path / "out.npz")
    assert np.allclose(outputs["whole"], Enhancer(tmp_path / "old.pt")(audio, 44_100), atol=1e-4)
    assert np.allclose(outputs["live"], Enhancer(live_model).live(48_000, 2)(audio), atol=1e-4)


def test_the_command_enhances_a_folder_with_no_torch(without_torch, model, tmp_path):
    for name in ("a.wav", "b.flac"):
        write(tmp_path / "in" / name, np.stack([calls(1), noise(1)], 1) / 2, 48_000, "PCM_16")
    options = ("--model", model, "--labels", "audacity", "--removed", "removed.csv")
    assert "2 of 2" in without_torch("-m", "pulse", "enhance", *options, "in", "out").stderr
    said = without_torch("-m", "pulse", "detect", "--model", model, "in", "events.csv").stderr
    assert "events of 2 files" in said
