"""The output of large.yaml, which changes the phase."""

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import RATE, TINY, calls, decibels, noise, settings

from pulse import Enhancer, PulseError
from pulse.config.scale import USUAL_SCALE
from pulse.config.settings import StftSettings
from pulse.dsp.masking import deep_filtered
from pulse.dsp.offset import without_offset
from pulse.dsp.stft import istft, stft
from pulse.inference.model import Model
from pulse.nets import build_net

SOUND = calls(3)
STEREO = np.stack([SOUND + 0.3 * noise(3, 0), 0.1 * SOUND + 0.3 * noise(3, 4)])


@pytest.fixture(scope="module")
def filtering(tmp_path_factory):
    """Untrained, with taps that matter."""
    torch.manual_seed(0)
    chosen = USUAL_SCALE.fit(settings("large", "--width 8"))
    net, path = build_net(chosen), tmp_path_factory.mktemp("large") / "model.pt"
    with torch.no_grad():
        net.taps.weight *= 30
    assert Model(net, chosen).save(path)
    return path


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_taps_across_frequency_are_a_gain_that_varies_within_the_frame(kind):
    form, times = StftSettings(64, 32, "sqrt_hann"), np.arange(64)
    frame = np.sin(2 * np.pi * 9.3 * times / 64) * np.hanning(64)
    taps = np.float32([0.1, -0.2, 0.1, 0.2])[:, None, None] * np.ones((1, form.bins), "f")
    filtered = deep_filtered(kind(np.fft.rfft(frame)[None]), kind(taps))
    angles = 2 * np.pi * times / 64
    gain = 1 + 0.2 * np.cos(angles) + 0.4 * np.sin(angles)
    assert np.allclose(np.fft.irfft(np.asarray(filtered))[0], gain * frame, atol=1e-3)


def test_enhancing_applies_the_taps_and_leaves_no_seam(filtering):
    model, audio = Model.load(filtering), STEREO[0]
    spectrum = stft(without_offset(audio, model.stft.n_fft), model.stft)
    output = Enhancer(filtering)(audio, RATE)
    whole, masked = (
        istft(x, len(audio), model.stft)
        for x in (model.enhance(spectrum), model.mask(spectrum) * spectrum)
    )
    assert decibels(output - whole, whole) < -80 < -20 < decibels(output - masked, whole)
    pieces = Enhancer(filtering, piece_seconds=0.5)(audio, RATE)
    assert decibels(pieces - output, output) < -80


def test_linked_channels_share_one_filter(filtering):
    """A channel that is the sum of two others stays so only under one linear map."""
    left, right, both = Enhancer(filtering)(np.stack([*STEREO, STEREO.sum(0)]), RATE)
    assert decibels(left + right - both, both) < -80


def test_an_onnx_graph_has_the_filter(pulse, filtering, tmp_path):
    assert pulse("export", "--model", filtering, tmp_path / "a.onnx")[0] == 0
    audio = STEREO[:, :28_801]
    (output,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"audio": audio})
    expected = Enhancer(filtering)(audio, RATE)
    # Where two channels nearly tie, rounding chooses whose taps they take.
    assert decibels(output - expected, expected) < -50


def test_training_reaches_the_taps(recipe, corpus):
    flags = f"{TINY} --width 8 --steps 3 --teacher filter --probe-steps 1"
    options = "--conf", "conf/large.yaml", "--train-args", flags, "--stop-stage", 3
    recipe.run_here(*corpus.options, *options)
    assert Model.load(recipe / "exp/large/model.pt").net.taps.bias.all()


@pytest.mark.parametrize("method", ["pu", "mixit"])
def test_a_method_that_cannot_train_it_is_refused(method):
    with pytest.raises(PulseError, match="learns only a mask"):
        settings("large", f"--method {method}")
