"""A method and a net from outside the package, each in one file."""

import shutil
import sys

import pytest
import torch
import yaml
from helpers import ROOT, Recipe, noise, settings, weights

import pulse
from pulse import Enhancer, PulseError, PulseWarning
from pulse.bin.main import main
from pulse.data.features import TrainingData
from pulse.inference.model import Model
from pulse.recipe.fit import plan_phases

EXAMPLES = ROOT / "docs/examples"
KEYS = {
    **{"method": "my_method:LouderNoise", "noise_gain": 0.5, "net": "my_net:Shallow"},
    **{"channels": 5, "mask": "soft", "clip_samples": 4000, "batch_size": 2, "steps": 5},
}
HOOKS = """
import torch
from my_method import *
from pulse.methods import Selection

class First(Selection):
    def prefers(self, new, best):
        return False

class Reporting(LouderPhase):
    def report(self):
        return Report(facts={"answer": 42.0}, tensors={"profile": torch.arange(3)})

class Hooked(LouderNoise):
    def plan(self, settings, data):
        return [Reporting(build_net(settings), settings, data)]

    def selection(self, settings, data):
        return First("exchange", data)

class Clashing(Method):
    width: int = setting(1, number(), "the compact net has this key")

class Bare(Method):
    gain: float = 2.0
"""


@pytest.fixture
def importable(tmp_path, monkeypatch):
    (tmp_path / "hooks.py").write_text(HOOKS)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in ("my_method", "my_net", "hooks"):
        sys.modules.pop(name, None)


@pytest.fixture(scope="module")
def trained(corpus, tmp_path_factory):
    recipe = Recipe.new(tmp_path_factory.mktemp("own") / "recipe")
    (recipe / "conf/mine.yaml").write_text(yaml.safe_dump(KEYS))
    for name in ("my_method.py", "my_net.py"):
        shutil.copy(EXAMPLES / name, recipe.folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(recipe.folder)
        recipe.run_here(*corpus.options, "--conf", "conf/mine.yaml")
    del sys.modules["my_method"], sys.modules["my_net"]
    return recipe


def test_they_train_from_a_yaml(trained):
    assert len(weights(trained / "exp/mine/model.pt")) == 5 * (25 + 1) + 5 + 1
    assert "A noise_gain below 1" in (trained / "exp/mine/RESULTS.md").read_text()


@pytest.mark.slow
def test_run_sh_finds_them_in_the_recipes_folder(trained, corpus):
    trained.run(*corpus.options, "--conf", "conf/mine.yaml", "--tag", "shell", "--nj", 1)
    assert trained.outcome("shell") == trained.outcome("mine")


@pytest.mark.filterwarnings("ignore:The model has collapsed")
def test_they_train_from_python(trained, corpus, importable, tmp_path):
    from my_method import LouderNoise

    (conf := tmp_path / "empty.yaml").touch()
    keys = KEYS | {"method": LouderNoise}
    with pytest.warns(PulseWarning, match="A noise_gain below 1"):
        enhancer = pulse.train(corpus / "noisy", corpus / "noise", exp=tmp_path, conf=conf, **keys)
    assert weights(tmp_path / "model.pt").equal(weights(trained / "exp/mine/model.pt"))
    assert enhancer(noise(1), 16_000).any()


def test_a_model_imports_only_the_net_that_the_user_names(trained, importable):
    path = trained / "exp/mine/model.pt"
    for net in (None, "my_net:Other"):
        with pytest.raises(PulseError, match="give --net my_net:Shallow"):
            Enhancer(path, net=net)
    assert "my_net" not in sys.modules
    assert Enhancer(path, net="my_net:Shallow")(noise(1), 16_000).any()
    assert "my_method" not in sys.modules


def test_the_commands_take_the_net_that_the_error_names(trained, corpus, importable, tmp_path):
    model = ["--model", str(trained / "exp/mine/model.pt")]
    for command in (
        ["enhance", *model, str(corpus / "noisy/000.wav"), str(tmp_path / "out.wav")],
        ["export", *model, str(tmp_path / "out.onnx")],
    ):
        assert main(command) == 1
        assert main([*command, "--net", "my_net:Shallow"]) == 0


def test_their_keys_belong_to_the_experiment(trained, importable):
    options = ("--conf", "conf/mine.yaml", "--train-args", "--noise-gain 3")
    assert "noise_gain was 0.5 and is now 3" in trained.run_here(*options, fails=True)


def test_a_method_brings_its_selection_facts_and_tensors(copied, importable):
    flags = "--method hooks:Hooked --clip-samples 16000 --steps 4 --validations 2 --probe-steps 2"
    copied.run_here("--tag", "b", "--stage", 1, "--train-args", flags)
    facts = copied.results("b")["run"]
    assert (facts["selected_step"], facts["answer"]) == (2, 42) and "estimated_prior" in facts
    assert Model.load(copied / "exp/b/model.pt").extras["profile"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method nowhere:Mine", "No module named 'nowhere'.*PYTHONPATH"),
        ("--method ./my_method.py:LouderNoise", "write my_module:MyClass"),
        ("--method my_net:Shallow", "no subclass of pulse.methods.Method"),
        ("--net my_net:ShallowNet", "no subclass of pulse.nets.Architecture"),
        ("--method hooks:Clashing", "Clashing.width: that key is taken"),
        ("--method hooks:Bare", r"Bare.gain: make the key with setting\(\)"),
        ("--net my_net:Shallow --channels 0", "must be at least 1"),
        ("--channels 3", "unrecognized arguments"),
    ],
)
def test_mistakes_are_named(importable, flags, message):
    with pytest.raises(PulseError, match=message):
        settings(flags=flags)


def test_every_method_gets_the_folder_check(finished):
    data = TrainingData.open(finished.dump)
    for flags in ("", "--teacher filter", "--method mixit", "--method pu"):
        with torch.random.fork_rng():
            names = [phase.name for phase in plan_phases(settings(flags=flags), data)]
        assert names[:2] == ["witness", "probe"] and names.count("probe") == 1
