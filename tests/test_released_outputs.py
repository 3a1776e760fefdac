"""Today's code against numbers that release 8e12961 gave. This needs no git history.

A failure means that users' YAMLs, dumps or models have changed their meaning, so the numbers are
never taken from today's code. After adding a case, have the release write them again:

    mkdir /tmp/release && git archive 8e12961 | tar x -C /tmp/release
    PYTHONPATH=/tmp/release python tests/test_released_outputs.py
"""

import json
import os
import re
import tempfile
import zlib
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import yaml
from release_script import RATE, call, streamed

from pulse import Enhancer
from pulse.methods import build_net

FIXTURE = Path(__file__).parent / "data/released_outputs.json"
#: Every method and every net.
PARTS = [
    "method: pu\nnet: paper",
    "method: supervised\nnet: paper_3x3\nmask: soft",
    "method: mixit\nnet: paper_3x3\nmask: soft",
    "method: noisy_target\nnet: compact\nmask: soft",
    "method: remix\nnet: compact\nmask: soft",
    "method: open_remix\nnet: causal\nmask: soft\nhop_length: 512",
]
#: The folders given to stage 0, and flags.
PLACES = [
    ("noisy noise", ""),
    ("noisy noise", "--n-fft 768 --hop-length 384 --window sqrt_hann"),
    ("noisy noise", "--sample-rate auto --clip-samples auto --n-fft auto --hop-length auto"),
    ("noisy noise", "--clip-seconds 3.125 --clip-samples auto --frame-seconds 0.036 --n-fft auto"),
    ("noisy noise", "--sample-rate 8000 --channel 1 --holdout 0.2 --data-seed 1"),
    ("clean noise", "--snr-low 0 --snr-high 5 --corpus-split released"),
    ("clean noise", ""),
    ("clean noise", "--method supervised --mask soft"),
]
#: A released YAML, and how its model is used. The paper's binary mask is made soft, since
#: another CPU's rounding could flip a close decision.
USES = {
    "paper": ("pulse", {"mask": "soft"}, RATE),
    "default": ("default", {}, RATE),
    "default, limited and resampled": ("default", {"max_attenuation_db": 6}, 22_050),
    "live": ("pulse_live", {}, RATE),
}


def released():
    return json.loads(FIXTURE.read_text())


def random(name, shape):
    # NumPy has frozen this generator's stream.
    return np.random.RandomState(zlib.crc32(name.encode())).standard_normal(shape)


def sound(name="noisy", chirps=0.2, hiss=0.05):
    time = np.arange(RATE // 2) / RATE
    chirp = np.sin(2 * np.pi * (500 + 3000 * time) * time) * np.sin(4 * np.pi * time) ** 2
    return (chirps * chirp + hiss * random(name, len(time))).astype(np.float32)


def defaults(parts):
    Path("parts.yaml").write_text(parts)
    call("locate", "--exp", "exp/a", "--conf", "parts.yaml", "--settle", "all.yaml")
    return yaml.safe_load(Path("all.yaml").read_text())


def places(folders, flags):
    """The names of the clips, the dump, and the entry by which later calls find the data."""
    for kind, levels in {"noisy": (0.2, 0.05), "noise": (0, 0.05), "clean": (0.2, 0)}.items():
        Path(kind).mkdir()
        for index in range(3):
            soundfile.write(f"{kind}/{index}.wav", sound(f"{kind}{index}", *levels), RATE, "FLOAT")
    Path("plain.yaml").write_text(PARTS[0])
    request = ["--exp", "exp/a", "--conf", "plain.yaml", *flags.split()]
    request += [f"--data-option={kind}={kind}" for kind in folders.split()]
    call("prepare", *(f"--{kind}={kind}" for kind in folders.split()), "staging")
    if "clean" in folders:
        # With a mixing list, as TIMIT has, a method that reads references gets clips of its own.
        Path("staging/train_clean/mix.list").write_text("a 0 0 0 0 5 1 0\n")
    call("adopt", *request, "--staging", "staging")
    data, *others = call("locate", *request).split()
    # The name of the data themselves follows from the paths and times of the files.
    names = [name.replace(Path(data).name, "DATA") for name in others]
    return names + sorted(path.as_posix() for path in Path("data/.index").iterdir())


def write_model(settings, shapes):
    """A file as the release wrote it, with weights that follow from their names."""
    # These keep the scores near 1, where the mask depends on them most.
    weights, gain = {}, 2 if settings["net"] == "paper" else 1
    for name, shape in shapes.items():
        scale = (gain / np.prod(shape[1:])) ** 0.5 if len(shape) > 1 else 0.1
        weights[name] = torch.tensor(scale * random(name, shape), dtype=torch.float32)
    header = {"format": "PULSE model", "format_version": 1, "pulse_version": "0.1.0"}
    content = {"settings": settings, "outputs": 1, "weights": weights, "extras": {}}
    torch.save(header | content, "model.pt")
    return "model.pt"


def samples(use, models):
    conf, options, rate = USES[use]
    enhancer = Enhancer(write_model(**models[conf]), **options)
    found = {"whole": enhancer(sound(), rate)}
    if use == "live":
        found["streamed"] = streamed(enhancer, sound(), rate)
    return {name: audio[::97] for name, audio in found.items()}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_key_that_a_yaml_omits_has_its_released_default():
    before, found = released()["defaults"], set()
    for parts in PARTS:
        today, expected = defaults(parts), before | yaml.safe_load(parts)
        shared = today.keys() & before.keys()
        assert {key: today[key] for key in shared} == {key: expected[key] for key in shared}
        found |= shared
    assert found == set(before)


@pytest.mark.parametrize(("folders", "flags"), PLACES)
def test_settings_lead_to_the_clips_and_dump_that_they_led_to(folders, flags):
    assert places(folders, flags) == released()["places"][f"{folders} {flags}".strip()]


@pytest.mark.parametrize("use", USES)
def test_a_released_model_file_gives_the_stored_samples(use):
    stored = released()
    for name, today in samples(use, stored["models"]).items():
        np.testing.assert_allclose(today, stored["samples"][use][name], rtol=0, atol=1e-5)


def _regenerate():
    """Runs only under the release, and may use its internals."""
    source = Path(import_module("pulse").__file__).parents[1]
    assert not source.samefile(FIXTURE.parents[2]), "put the release on PYTHONPATH"
    parse_settings = import_module("pulse.config.parsing").parse_settings
    scale = import_module("pulse.config.scale").USUAL_SCALE
    stored = {"defaults": defaults(PARTS[0]), "places": {}, "models": {}, "samples": {}}
    for use, (conf, _, _) in USES.items():
        path = source / f"egs/timit_demand/conf/{conf}.yaml"
        settings = scale.fit(parse_settings([f"--conf={path}"]))
        shapes = {name: list(w.shape) for name, w in build_net(settings).state_dict().items()}
        stored["models"][conf] = {"settings": settings.flat(), "shapes": shapes}
        found = samples(use, stored["models"])
        stored["samples"][use] = {k: v.astype(float).round(7).tolist() for k, v in found.items()}
    for folders, flags in PLACES:
        os.chdir(tempfile.mkdtemp(dir="."))
        stored["places"][f"{folders} {flags}".strip()] = places(folders, flags)
    text = json.dumps(stored, indent=1)
    # Each list on one line.
    FIXTURE.write_text(re.sub(r"\[[^]]*\]", lambda m: json.dumps(json.loads(m[0])), text) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        _regenerate()
