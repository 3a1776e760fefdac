"""Extracting one class from a corpus with tags."""

import numpy as np
import pytest
import torch
from helpers import RATE, TINY, Recipe, noise, settings, write

from pulse import Enhancer
from pulse.data.features import TrainingData
from pulse.dsp.masking import SOFT
from pulse.dsp.stft import stft
from pulse.errors import PulseError
from pulse.inference.model import HARM_NET_PREFIX, Model, new_harm_net
from pulse.nets.gated import gated
from pulse.training.harm_review import review_harm

PITCHES = {"owl": 600, "wren": 3000, "frog": 1400}


def song(name, seed):
    time = np.arange(RATE) / RATE
    envelope = np.sin(2 * np.pi * (3 * time + seed / 7)).clip(0)
    return 0.3 * envelope * np.sin(2 * np.pi * PITCHES[name] * (1 + seed % 5 / 100) * time)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("tags"), ["file,tags"]
    for index, names in enumerate(["owl;wren", "owl", "wren", "frog", "frog;wren"] * 6):
        sound = sum(song(name, index + len(name)) for name in names.split(";"))
        write(folder / f"audio/{index}.wav", sound + 0.3 * noise(1, index))
        rows.append(f"{index}.wav,{names}")
    (folder / "tags.csv").write_text("\n".join(rows))
    recipe, flags = Recipe.new(folder / "recipe"), f"{TINY} --tagger-steps 60 --n-fft 256"
    data = "--recordings", "audio", "--labels", "tags.csv", "--target", "owl"
    options = "--conf", "conf/extraction.yaml", "--train-args", flags, "--stop-stage", 3
    recipe.run_here(*data, *options)
    return recipe


@pytest.mark.slow
def test_training_reads_the_tags_of_each_clips_recording(trained):
    data = TrainingData.open(trained.dump)
    assert {tuple(tags) for tags in data.noisy.tags} == {("owl",), ("owl", "wren")}
    assert {tuple(tags) for tags in data.noise.tags} == {("wren",), ("frog",), ("frog", "wren")}


@pytest.mark.slow
def test_the_gate_opens_for_the_target_and_not_for_its_companion(trained):
    model = Model.load(trained / "exp/extraction/model.pt")
    spectra = {n: stft(song(n, 99) + 0.3 * noise(1, 99), model.stft) for n in ("owl", "wren")}
    in_graph = model.scores(spectra["owl"])
    net = model.net.eval()
    scores = {n: net(torch.from_numpy(np.abs(s))[None])[0].detach() for n, s in spectra.items()}
    assert scores["owl"][1].min() < 0 < scores["wren"][1].min()
    np.testing.assert_allclose(in_graph, scores["owl"][0], atol=1e-3)
    enhancer = Enhancer(trained / "exp/extraction/model.pt")
    owl, wren = (enhancer.events(song(n, 99) + 0.3 * noise(1, 99), RATE) for n in spectra)
    assert {event["class"] for event in owl} == {"owl"} and not wren
    weights = new_harm_net(model.settings).state_dict()
    model.extras = {HARM_NET_PREFIX + name: value for name, value in weights.items()}
    warnings, facts = review_harm(model, TrainingData.open(trained.dump))
    assert "faintest_snr_db" in facts and not any("erases" in warning for warning in warnings)


def test_a_shut_gate_silences_events_and_only_lowers_the_audio():
    scores = torch.tensor([-8.0, 0.0, 8.0]).expand(1, 1, 200, 3)
    logits = torch.where(torch.arange(200) == 20, 20.0, -20.0).view(1, 1, 200, 1)
    (audio, events), mask = SOFT.mask(gated(scores, logits))[0], SOFT.mask(scores[0, 0, 0])
    assert torch.allclose(audio[50], mask) and torch.allclose(events[50], mask)
    assert torch.allclose(audio[150], mask / 4) and events[150].max() < 1e-6


@pytest.mark.parametrize("flags", ["--net compact", "--method open_remix"])
def test_parts_that_do_not_fit_are_refused(flags):
    with pytest.raises(PulseError, match="net: gated"):
        settings("extraction", flags)
