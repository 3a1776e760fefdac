"""The default keeps what it has never heard, and a model that erases a sound says so."""

import csv
import json
import re
import shutil

import numpy as np
import pytest
import torch
from helpers import RATE, Recipe, settings, write
from whistles import SMALL, whistles, wind, with_grunts, write_folders

from pulse import Enhancer, PulseError
from pulse.data.features import TrainingData
from pulse.inference.harm import HarmWatch, is_widespread, name_times
from pulse.inference.model import Model
from pulse.recipe.experiment import Experiment
from pulse.training.diagnosis import collapse_of
from pulse.training.validation import Validation

STEPS = 240


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    """`default` and `pulse_remix` on whistles in wind; they are tested on grunts."""
    folder = tmp_path_factory.mktemp("trust")
    for seed in range(4):
        write(folder / f"test/<{seed}>.wav", with_grunts(2 + seed, 1, 2)[0])
    recipe = Recipe.new(folder / "recipe")
    data = *write_folders(folder), "--test-noisy", folder / "test"
    data += ("--train-args", f"{SMALL} --steps {STEPS}")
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


def test_a_changed_constant_makes_another_experiment(recipe, tmp_path):
    chosen, experiment = settings("default", f"{SMALL} --steps {STEPS}"), Experiment(tmp_path)
    shutil.copytree(recipe / "exp/default", tmp_path, dirs_exist_ok=True)
    assert not experiment.needs_training(chosen, recipe.dump)
    path = tmp_path / "identity.json"
    path.write_text(path.read_text().replace('"mask_gate": 0.08', '"mask_gate": 0.5'))
    with pytest.raises(PulseError, match=r"mask_gate in config/tuning.py was 0.5 and is now 0.08"):
        experiment.needs_training(chosen, recipe.dump)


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
    assert is_widespread(1, 1) and is_widespread(20, 100)
    assert not any(is_widespread(*counts) for counts in ((0, 1), (2, 9), (5, 100)))
