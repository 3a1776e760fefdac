"""How benchmarks.paper_claims tunes a row, trains a baseline and judges a claim."""

from math import inf
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import torch
from helpers import calls, noise, settings

from benchmarks.paper_claims import climb, mean_lead, verdict
from benchmarks.patch_baselines import MixitOnPatches, SupervisedOnPatches
from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.dsp.stft import stft
from pulse.methods.mixit import MixitPhase
from pulse.methods.supervised import SupervisedPhase
from pulse.nets import build_net


@pytest.mark.parametrize(
    ("scores", "best"),
    [
        ({0.5: 1, 0.6: 2, 0.7: 3, 0.8: 4, 0.9: 2}, 0.8),
        ({0.3: 1, 0.4: 3, 0.5: 0, 0.6: -inf, 0.7: -inf, 0.8: -inf}, 0.4),
        (dict.fromkeys((0.5, 0.6, 0.7, 0.8), -inf), 0.7),
    ],
    ids=["uphill", "past collapsed runs", "nothing works"],
)
def test_tuning_ends_at_a_peak(scores, best):
    tuned = climb(Settings(), "prior", list(scores), lambda run: scores[run.flat()["prior"]])
    assert tuned.flat()["prior"] == best


@pytest.mark.parametrize(
    ("ours", "theirs", "lead", "words"),
    [
        ((4, 5, 6), (1, 2, -inf), 0, "holds"),
        ((4, 5, 6), (1, 2, 4.5), 0, "the seeds disagree"),
        ((4, 5, 6), (5, 5, 5), -2, "holds"),
        ((4, 5, 6), (9, 9, 9), -2, "fails"),
        ((0, 0, 0), (0.1, 0.1, 0.1), -2, "neither row has learnt"),
    ],
)
def test_a_claim_needs_every_seed(ours, theirs, lead, words):
    assert verdict(ours, theirs, lead) == words


def one_clip(spectrum, reference=None):
    methods = {"spectrum.return_value": spectrum, "reference.return_value": reference}
    return MagicMock(folder=Path("clips"), __len__=lambda _: 1, **methods)


@pytest.mark.parametrize(
    ("conf", "on_patches", "on_clips", "outputs"),
    [
        ("supervised", SupervisedOnPatches, SupervisedPhase, 1),
        ("mixit", MixitOnPatches, MixitPhase, 3),
    ],
)
def test_a_baseline_has_its_own_loss_on_patches(conf, on_patches, on_clips, outputs):
    keys = settings(conf, "--patches 200 --dropout 0 --clip-samples 4000")
    clean, other = stft(calls(1), keys.stft)[20:37], stft(noise(1), keys.stft)[20:37]
    noisy, noises = one_clip(clean + other, clean), one_clip(other[::-1])
    torch.manual_seed(0)
    net, losses = build_net(keys, outputs), []
    for kind in (on_patches, on_clips):
        phase = kind(net, keys, TrainingData(noisy, noises, noisy, noises))
        with torch.no_grad():
            losses.append(phase.terms([torch.tensor(a)[None] for a in phase.example(0)], 0).item())
    assert losses[0] == pytest.approx(losses[1], rel=0.1)


def test_a_failed_seed_is_left_out_of_the_lead():
    assert mean_lead([3.0, 2.0, 4.0], [1.0, -inf, 0.0]) == "+2.50"
    assert mean_lead([3.0, 2.0, 4.0], [-inf] * 3) == "-"
