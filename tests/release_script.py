"""Steps that use only what the first release offered, so that it and today's code can run them.

As a script, under the first release: release_script.py RECIPE NOISY NOISE CLEAN
"""

import inspect
import io
import json
import os
import re
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path

import numpy as np

import pulse
import pulse.losses
import pulse.nets
from pulse.bin.main import COMMANDS, STEPS, main

SHORT = "--clip-samples 4000 --max-steps 6 --batch-size 2 --crop-frames 6 --validations 2"
#: Released YAMLs, by tag, with switches that none of them sets.
VARIANTS = {
    "auto": ("pulse_cpu", "--prior auto --optimizer muon"),
    "filter": ("pulse_remix", "--teacher filter"),
}
AUDIO = np.random.default_rng(0).normal(0, 0.1, 8000).astype(np.float32)


def call(*words, status=0):
    with redirect_stdout(io.StringIO()) as output:
        assert main(list(map(str, words))) == status
    return output.getvalue()


def runs():
    return {path.stem: (path.stem, "") for path in sorted(Path("conf").glob("*.yaml"))} | VARIANTS


def train(tag, conf, flags, data=None, status=0):
    """Stages 0 to 3, in the calls that stages.sh makes. Without `data`, from stage 1."""
    settings = ["--conf", f"conf/{conf}.yaml", *f"{SHORT} {flags}".split()]
    request = ["--exp", f"exp/{tag}"]
    if data:
        request += [f"--data-option={name}={path}" for name, path in data.items()]
        call("prepare", *(f"--{name}={path}" for name, path in data.items()), "data/.staging")
        call("adopt", *request, *settings, "--staging", "data/.staging")
    sources, clips, dump = call("locate", *request, *settings).split()
    call("cut", *settings, "--data", sources, "--out", clips)
    call("dump", *settings, "--clips", clips, "--out", dump)
    call("train", *settings, "--dump", dump, "--exp", f"exp/{tag}", status=status)


def surface():
    """The flags of each command, and the parameters of each public name."""
    found = {}
    for command in COMMANDS | STEPS:
        with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
            main([command, "--help"])
        found[command] = re.findall(r"(?:^  |, |\[)(--[a-z][\w-]*\w)", text.getvalue(), re.M)
    for module in (pulse, pulse.nets, pulse.losses):
        for name in set(module.__all__) - {"PulseError", "PulseWarning"}:
            offered = {name: getattr(module, name)}
            for part in ("__call__", "forward", "features", "score", "score_patches"):
                if inspect.isclass(offered[name]) and part in vars(offered[name]):
                    offered[f"{name}.{part}"] = getattr(offered[name], part)
            for label, function in offered.items():
                found[f"{module.__name__}.{label}"] = [
                    f"{'*' if p.kind == p.KEYWORD_ONLY else index} {p.name}"
                    + ("" if inspect.isfunction(p.default) else f" {p.default}")
                    for index, p in enumerate(inspect.signature(function).parameters.values())
                ]
    return found


def stop_after(steps):
    from pulse.training.interrupts import Action, Interrupts

    polls = iter(range(steps - 1, -1, -1))
    Interrupts.poll = lambda _: Action.GO_ON if next(polls) else Action.STOP


if __name__ == "__main__":
    call("new-recipe", sys.argv[1])
    os.chdir(sys.argv[1])
    data = dict(zip(("noisy", "noise", "clean"), sys.argv[2:], strict=True))
    for tag, run in runs().items():
        train(tag, *run, data if tag in ("mixit", "pulse_released") else None)
        np.save(f"exp/{tag}/output.npy", pulse.Enhancer(f"exp/{tag}/model.pt")(AUDIO, 16_000))
    for tag, steps in (("pulse_remix", 16), ("pulse", 4), ("filter", 3)):
        stop_after(steps)
        train(f"half-{tag}", *runs()[tag], data, status=75)
    Path("surface.json").write_text(json.dumps(surface() | {"file": pulse.__file__}))
