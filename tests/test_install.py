"""Installed copies, and what starts without torch."""

import os
import shutil
import site
import subprocess
import sys

import pytest
from helpers import CONF, PULSE, ROOT, TINY, Recipe, broken, calls, write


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


def test_a_torchaudio_that_does_not_match_gets_the_cure(model, tmp_path):
    source = write(tmp_path / "a.wav", calls(1), 48_000)
    command = [*PULSE, "enhance", "--model", model, source, tmp_path / "b.wav"]
    env = os.environ | broken("torchaudio", tmp_path)
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "pip install --force-reinstall torch torchaudio" in done.stderr
    assert "Traceback" not in done.stderr
