"""`pulse clean` removes only what no experiment uses."""

import shutil
from argparse import Namespace

import pytest
from helpers import TINY

from pulse.bin import clean
from pulse.config.parsing import parse_settings, write_yaml
from pulse.errors import PulseError
from pulse.io.locks import locked
from pulse.recipe.disk import unused_entries
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import Pipeline

PREPARE = ("--stop-stage", 2, "--train-args", TINY)


def entries(recipe):
    return {*recipe.folder.glob("data/[!.]*"), *recipe.folder.glob("dump/*")}


def test_the_entries_of_a_deleted_experiment_are_listed_and_then_removed(copied, corpus, capsys):
    (copied / "data/mine").mkdir()
    before = entries(copied)
    copied.run_here(
        "--tag", "b", "--noisy", corpus / "clean", "--noise", corpus / "noise", *PREPARE
    )
    assert not unused_entries(copied.folder)
    shutil.rmtree(copied / "exp/b")
    spare = entries(copied) - before
    clean.run(Namespace(recipe=copied.folder, remove=False))
    listed = [line.split(" MB  ")[1] for line in capsys.readouterr().out.splitlines()]
    assert listed == sorted(map(str, spare)) and len(entries(copied) - before) == 3
    with locked(max(spare) / ".lock"):
        assert max(spare) not in unused_entries(copied.folder)
    clean.run(Namespace(recipe=copied.folder, remove=True))
    assert entries(copied) == before
    assert "run stage 0 first" in copied.run_here("--tag", "c", "--stage", 1, fails=True)


def test_an_experiment_elsewhere_keeps_its_own_dump(copied, tmp_path):
    settings = parse_settings([f"--conf={copied / 'exp/a/config.yaml'}"])
    settings = settings.changed(remove_offset=not settings.stft.remove_offset)
    write_yaml((experiment := Experiment(tmp_path / "elsewhere")).config, settings)
    dump = Pipeline(copied.folder, experiment, settings).dump()
    assert not unused_entries(copied.folder)
    shutil.rmtree(experiment.folder)
    assert unused_entries(copied.folder) == [dump]


def test_a_folder_that_is_no_recipe_is_refused(tmp_path):
    (tmp_path / "data/0123456789").mkdir(parents=True)
    with pytest.raises(PulseError, match="name a recipe's folder"):
        unused_entries(tmp_path)
