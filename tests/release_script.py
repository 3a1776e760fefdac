"""Steps that use only public names and commands, so that a release and today's code can run them.

As a script, with a release's source on PYTHONPATH, it fills FOLDER/recipe with what that release
makes of the recordings in FOLDER/corpus: release_script.py COMMIT FOLDER
"""

import inspect
import io
import itertools
import json
import os
import re
import shutil
import sys
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import torch

import pulse
from pulse.bin.main import COMMANDS, STEPS, main

FIRST, SECOND = "e929079", "8e12961"
SHORT = "--clip-samples 4000 --max-steps 6 --batch-size 2 --crop-frames 6 --validations 2"
RATE = 16_000
#: Hiss, with two bursts of a low tone, which the check for harm finds, and then a high tone.
AUDIO = np.random.default_rng(0).normal(0, 0.05, RATE).astype(np.float32)
for _start, _stop, _hertz in ((2700, 4000, 200), (6700, 8000, 400), (11_000, RATE, 2500)):
    AUDIO[_start:_stop] += 0.3 * np.sin(2 * np.pi * _hertz / RATE * np.arange(_start, _stop))
#: The documented parts of public classes.
MEMBERS = (
    "__call__ after_step before_step build check collapse_cause context_frames example features "
    "forward last_layer live of plan report sample_rate scaled score score_patches selection "
    "suspects terms uses_references"
).split()


@dataclass(frozen=True)
class Run:
    conf: str
    extra: str = ""
    #: The steps, over all phases, after which a copy is left unfinished as exp/half-TAG.
    half: int = 0
    noise: str = "noise"
    net: str | None = None

    @property
    def flags(self):
        return f"{SHORT} {self.extra}"

    def data(self, corpus):
        return {"noisy": corpus / "noisy", "noise": corpus / self.noise, "clean": corpus / "clean"}


_PLAIN = (
    "default mixit mixit_compact noisy_target pulse_cpu pulse_released pulse_remix pulse_unbiased "
    "pulse_unweighted supervised supervised_compact"
).split()
_HELPERS = "--max-steps 0 --probe-steps 4 --teacher-steps 4"
RUNS = {
    # The second release gave the first one's weights for every YAML, and so stands for it.
    # These are here for their files: a model of each net, and checkpoints.
    FIRST: {
        "mixit": Run("mixit"),
        "pulse": Run("pulse", half=4),
        "pulse_remix": Run("pulse_remix", half=16),
        "filter": Run("pulse_remix", "--teacher filter", half=3),
    },
    SECOND: {name: Run(name) for name in _PLAIN}
    | {
        "pulse": Run("pulse", half=4),
        "pulse_live": Run("pulse_live", "--clip-seconds 0.25 --clip-samples auto"),
        "auto": Run("pulse_cpu", "--prior auto --optimizer muon"),
        "filter": Run("pulse_remix", "--teacher filter"),
        # All twelve rounds. From the fourth, what the mask removes also serves as noise.
        "rounds": Run("default", f"{_HELPERS} --steps 24 --batch-size 4", half=4 + 4 + 14),
        # The check for harm needs 500 steps, and noise clips are set aside only after 900.
        "long": Run(
            "default",
            f"{_HELPERS} --steps 1100 --sample-rate 8000 --n-fft 32 --clip-samples 1000 --width 4",
            half=500 + 4 + 4 + 1000,
            noise="impure",
        ),
        "own_method": Run("noisy_target", "--method released_method:LouderNoise --noise-gain 3"),
        "own_net": Run(
            "default", "--net released_net:Shallow --channels 4", net="released_net:Shallow"
        ),
    },
}
#: The tag of each release's default method that is left unfinished.
DEFAULT_TAG = {FIRST: "pulse_remix", SECOND: "rounds"}


def call(*words):
    with redirect_stdout(io.StringIO()) as output:
        assert main(list(map(str, words))) == 0
    return output.getvalue()


def train(tag, run, corpus):
    """Stages 0 to 3, in the calls that stages.sh makes."""
    settings, data = ["--conf", f"conf/{run.conf}.yaml", *run.flags.split()], run.data(corpus)
    request = ["--exp", f"exp/{tag}", *(f"--data-option={n}={path}" for n, path in data.items())]
    call("prepare", *(f"--{name}={path}" for name, path in data.items()), "data/.staging")
    call("adopt", *request, *settings, "--staging", "data/.staging")
    sources, clips, dump = call("locate", *request, *settings).split()
    call("cut", *settings, "--data", sources, "--out", clips)
    call("dump", *settings, "--clips", clips, "--out", dump)
    call("train", *settings, "--dump", dump, "--exp", f"exp/{tag}")


def train_in_python(keywords):
    rng = np.random.default_rng(1)
    noisy = [AUDIO + rng.normal(0, 0.05, RATE) for _ in range(4)]
    noise = [rng.normal(0, 0.07, RATE) for _ in range(4)]
    places = {"exp": "exp/python", "root": "python", "conf": "conf/default.yaml"}
    options = {"rate": RATE, "report": False, "ngpu": 0, "max_bad_share": 0.2}
    return pulse.train(noisy, noise, **places, **options, **keywords)


def streamed(enhancer, audio, rate):
    """The output of a live model, delay included, for blocks that fit no frame."""
    stream = enhancer.live(rate)
    return np.concatenate([*map(stream, np.array_split(audio, 7)), stream.finish()])


def outputs(model, tag, run):
    enhancer = pulse.Enhancer(model, **({"net": run.net} if run.net else {}))
    found = {"whole": enhancer(AUDIO, RATE)}
    if tag == "pulse_live":
        found["live"] = streamed(enhancer, AUDIO, RATE)
    if tag == "long":
        found["suspects"] = np.array([(s.start, s.end) for s in enhancer.suspects(AUDIO, RATE)])
    return found


def flags():
    found = {}
    for command in COMMANDS | STEPS:
        with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
            main([command, "--help"])
        found[command] = re.findall(r"(?:^  |, |\[)(--[a-z][\w-]*\w)", text.getvalue(), re.M)
    return found


def signatures(modules):
    """The parameters of each public name, and of its documented members."""
    found = {}
    for module in map(import_module, modules):
        for name in module.__all__:
            label, value = f"{module.__name__}.{name}", getattr(module, name)
            found[label] = _parameters(value)
            for member in MEMBERS if inspect.isclass(value) else ():
                if member in dir(value):
                    found[f"{label}.{member}"] = _parameters(getattr(value, member))
    return found


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    found = {}
    for index, p in enumerate(parameters):
        is_variadic = p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        is_plain = isinstance(p.default, bool | int | float | str | slice | None)
        found[p.kind.name if is_variadic else p.name] = {
            "position": None if is_variadic or p.kind == p.KEYWORD_ONLY else index,
            "required": p.default is p.empty and not is_variadic,
            "default": repr(p.default) if is_plain else None,
        }
    return found


# What follows runs only under a release, and may use its internals.


def _copy_when_half_done(release, tag, steps):
    """Save a checkpoint, and copy the experiment as it would be if it were killed then."""
    module = import_module(f"pulse.{'training' if release == FIRST else 'launch'}.interrupts")
    polls = itertools.count(1)

    def poll(_):
        count = next(polls)
        if steps and count == steps + 1:
            shutil.copytree(f"exp/{tag}", f"exp/half-{tag}")
        return module.Action.SAVE if count == steps else module.Action.GO_ON

    module.Interrupts.poll = poll


def _main_phase(tag):
    newest = max(Path(f"exp/{tag}/checkpoints").glob("*.pt"))
    return torch.load(newest, weights_only=True)["phases"][-1]


def _record(release, folder):
    source = Path(pulse.__file__).parents[1]
    assert source.samefile(folder / "source")
    call("new-recipe", folder / "recipe")
    os.chdir(folder / "recipe")
    modules, record = ["pulse", "pulse.nets", "pulse.losses"], {}
    if release == SECOND:
        assert {p.stem for p in Path("conf").glob("*.yaml")} <= set(RUNS[release])
        modules.append("pulse.methods")
        # Under other names, so that today's examples cannot be imported in their place.
        for kind in ("method", "net"):
            shutil.copy(source / f"docs/examples/my_{kind}.py", f"released_{kind}.py")
        sys.path.insert(0, os.getcwd())
    for tag, run in RUNS[release].items():
        _copy_when_half_done(release, tag, run.half)
        train(tag, run, folder / "corpus")
        np.savez(f"exp/{tag}/outputs.npz", **outputs(f"exp/{tag}/model.pt", tag, run))
        if run.half:
            record[f"half-{tag}"] = _main_phase(f"half-{tag}")["step"]
    if release == SECOND:
        parse_settings = import_module("pulse.config.parsing").parse_settings
        data_keywords = import_module("pulse.api.keywords")._data_keywords()
        # The runs have to reach what they are there for.
        assert 3 < _main_phase("half-rounds")["phase"]["round"] < 11
        assert _main_phase("half-long")["phase"]["set_aside"].any()
        assert np.load("exp/long/outputs.npz")["suspects"].size
        settings = parse_settings(["--conf", "conf/default.yaml", *SHORT.split()]).flat()
        unused = dict.fromkeys(set(data_keywords) - {"noisy", "noise"})
        record["keywords"] = settings | unused
        train_in_python(record["keywords"])
    record |= {"flags": flags(), "modules": modules, "signatures": signatures(modules)}
    Path("record.json").write_text(json.dumps(record))


if __name__ == "__main__":
    _record(sys.argv[1], Path(sys.argv[2]))
