from functools import partial

import numpy as np
import pytest
import torch
from helpers import calls, noise, settings
from torch import nn

from pulse.config.settings import StftSettings
from pulse.data.augment import Loop
from pulse.data.sampling import draw_centres
from pulse.dsp.masking import Masking
from pulse.dsp.stft import istft, stft
from pulse.losses import pu_risk_terms
from pulse.nets import CompactNet, PaperNet, build_net
from pulse.nets.fast_layers import relu_dropout
from pulse.nets.strided import BlockNet, StridedNet
from pulse.nets.window import BLOCK_FRAMES


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_the_papers_net_has_98425_parameters_and_a_17_by_17_field():
    net = build_net(settings("pulse")).eval()
    assert sum(parameter.numel() for parameter in net.parameters()) == 98_425
    features = torch.randn(1, 41, 41, 1, requires_grad=True)
    net.score(features)[0, 0, 20, 20].backward()
    seen = features.grad[0, :, :, 0].nonzero()
    assert (seen.min(0).values.tolist(), seen.max(0).values.tolist()) == ([12, 12], [28, 28])


@pytest.mark.parametrize("conf", ["supervised", "mixit"])
def test_the_baselines_have_3_by_3_kernels_throughout(conf):
    assert [layer.kernel_size for layer in build_net(settings(conf)).layers] == [(3, 3)] * 11


def test_the_input_is_the_magnitude_to_the_power_one_fifteenth():
    magnitude = torch.rand(1, 9, 17) * 30
    assert torch.allclose(PaperNet().features(magnitude)[..., 0], magnitude ** (1 / 15))
    assert torch.allclose(
        PaperNet(compression="divide").features(magnitude)[..., 0], magnitude / 15
    )


def test_outputs_and_gradients_equal_those_of_plain_torch():
    net, features = PaperNet(init="he", dropout=0).double(), torch.randn(2, 12, 33, 1).double()
    hidden = features.permute(0, 3, 1, 2)
    for layer in net.layers:
        scores = nn.functional.conv2d(hidden, layer.weight, layer.bias, padding="same")
        hidden = scores.relu()
    ours = net.score(features)
    assert torch.allclose(ours, scores)
    gradients = (
        torch.autograd.grad(s.square().sum(), list(net.parameters())) for s in (ours, scores)
    )
    assert all(torch.allclose(*pair) for pair in zip(*gradients, strict=True))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_dropout_drops_its_rate_and_passes_the_gradient_of_what_it_keeps(dtype):
    inputs = torch.randn(4, 8, 50, 50, dtype=dtype, requires_grad=True)
    outputs = relu_dropout(inputs.clone(), 0.2)
    outputs.sum().backward()
    assert (outputs[inputs > 0] == 0).float().mean().item() == pytest.approx(0.2, abs=0.01)
    assert torch.allclose(outputs, inputs * inputs.grad)
    assert inputs.grad.unique().tolist() == [0, 1.25]


@pytest.mark.parametrize(("pad_input", "edge"), [(False, 8), (True, 0)])
def test_patch_wise_scores_equal_clip_wise_scores(pad_input, edge):
    net, magnitude = PaperNet(init="he", pad_input=pad_input).eval(), torch.rand(1, 20, 22) ** 15
    centres = torch.cartesian_prod(torch.arange(edge, 20 - edge), torch.arange(edge, 22 - edge))
    patch_wise = net.score_patches(net.patches(magnitude, centres[None]))[:, 0]
    assert torch.allclose(patch_wise, net(magnitude)[0, 0][tuple(centres.T)], atol=1e-5)


@pytest.mark.parametrize("pad_input", [False, True])
def test_an_input_relative_to_the_floor_is_padded_with_silence(pad_input):
    net, magnitude = PaperNet(input_norm="floor", pad_input=pad_input), torch.ones(1, 20, 22)
    magnitude[0, 9, 9] = 0
    silence, seen = net.features(magnitude)[0, 9, 9].item(), []
    run = net._run
    net._run = lambda features, pad: seen.append(features) or run(features, pad)
    assert net(magnitude).shape == (1, 1, 20, 22)
    patch = net.patches(magnitude, torch.zeros(1, 1, 2, dtype=torch.long))
    assert [seen[0][0, 0, 0].item(), patch[0, 0, 0].item()] == pytest.approx([silence] * 2, abs=0.1)


def test_sampled_patches_have_the_clip_wise_risk():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(2, 30, 40)).astype(np.float32) ** 2
    scores = torch.from_numpy(np.log(weights) * [[[1]], [[-1]]])
    exact = pu_risk_terms(
        *scores, 0.7, noise_weights=torch.tensor(weights[0]), noisy_weights=torch.tensor(weights[1])
    )
    drawn = [s[tuple(draw_centres(w, 50_000, rng).T)] for s, w in zip(scores, weights, strict=True)]
    means = weights.mean((1, 2)).tolist()
    sampled = pu_risk_terms(*drawn, 0.7, noise_weights=means[0], noisy_weights=means[1])
    assert torch.allclose(sampled, exact, atol=0.01)
    assert not torch.allclose(pu_risk_terms(*scores, 0.7), exact, atol=0.1)


@pytest.mark.parametrize("length", [1, 10, 255, 256, 5001])
@pytest.mark.parametrize("form", [StftSettings(), StftSettings(512, 256, "sqrt_hann")])
def test_a_mask_of_ones_returns_the_input(length, form):
    audio = noise(1)[:length]
    assert np.allclose(istft(stft(audio, form), length, form), audio, atol=1e-6)


def test_the_stft_equals_torchs():
    audio, taper = noise(0.512), torch.hamming_window(1024)
    theirs = torch.stft(
        torch.from_numpy(audio), 1024, 256, window=taper, pad_mode="constant", return_complex=True
    )
    assert np.allclose(stft(audio, StftSettings()), theirs.T.numpy(), atol=1e-4)


@pytest.mark.parametrize("gain", [1e-4, 1e3])
@pytest.mark.parametrize("conf", ["pulse_remix", "pulse_cpu", "pulse_narrowband"])
def test_a_net_ignores_the_level(conf, gain):
    spectrum = stft(calls(1) + noise(1), StftSettings(512, 256))
    net = build_net(settings(conf, "--n-fft 512 --hop-length 256")).eval()
    magnitude = torch.from_numpy(np.abs(spectrum))[None]
    assert torch.allclose(net(magnitude * gain), net(magnitude), atol=1e-4)


@pytest.mark.parametrize(
    "conf", ["default", "pulse_remix", "pulse_cpu", "pulse_released", "pulse_narrowband"]
)
def test_nothing_beyond_a_nets_context_affects_a_score(conf):
    net = build_net(settings(conf, "--n-fft 64 --hop-length 32")).eval()
    before = torch.rand(1, 400, 33)
    after = torch.cat([before[:, :300], 50 * before[:, 300:]], 1)
    changed = (net(before) != net(after))[0, 0].any(1).nonzero().min()
    assert 300 - net.context_frames <= changed < 300


@pytest.mark.parametrize("build", [StridedNet, partial(BlockNet, width=8)])
def test_a_net_that_joins_frames_reaches_as_far_as_it_says(build):
    net, farthest = build(33).double(), 0
    for frame in range(100, 104):
        features = torch.randn(1, 203, 2, 32, dtype=torch.float64, requires_grad=True)
        net.score(features)[0, 0, frame].sum().backward()
        farthest = max(farthest, (features.grad[0].any(2).any(1).nonzero() - frame).abs().max())
    assert net.reach - BLOCK_FRAMES < farthest <= net.reach


def test_a_short_last_block_has_the_statistics_of_the_one_before():
    net, magnitude = StridedNet(33), (torch.rand(1, 43, 33) + 0.5) * torch.logspace(0, 3, 33)
    seen = []
    net.slow_stem.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    assert net(magnitude).shape == (1, 1, 43, 33)
    assert seen[0][:, 40:].equal(seen[0][:, 36:40])


def test_a_crop_that_starts_within_a_block_has_that_blocks_statistics():
    net, magnitude = StridedNet(33), torch.rand(1, 43, 33)
    whole, crop = net.features(magnitude), net.features(magnitude, slice(7, 23))
    assert crop[:, :, 0].equal(whole[:, 7:23, 0]) and crop[:, :, 1].equal(whole[:, 4:20, 1])


def test_a_signal_leaves_the_input_of_the_noise_round_it_alone():
    """Or the net could tell a noisy clip's noise from a noise clip's, which PU learning forbids."""
    quiet = torch.rand(1, 96, 33) + 0.5
    loud = quiet.clone()
    loud[:, 40:60, 10:20] *= 30

    def shift(input_norm):
        net = PaperNet(input_norm=input_norm)
        before, after = (net.features(magnitude)[:, :30] for magnitude in (quiet, loud))
        return (after - before).abs().mean() / before.std()

    assert shift("floor") < 0.3 < 0.6 < shift("standardise")


def test_a_nearly_empty_last_frame_leaves_the_floor_alone():
    magnitude = torch.rand(1, 42, 33, generator=torch.Generator().manual_seed(0)) + 0.5
    magnitude[:, 40] = 1e-4
    steady, plain = (CompactNet(33, steady_end=is_steady) for is_steady in (True, False))

    def shift(net):
        before = net.features(magnitude[:, :41])[:, :40]
        return (before - net.features(magnitude[:, :40])).abs().max()

    assert shift(steady) < 0.1 < 1 < shift(plain)
    assert steady.features(magnitude).equal(plain.features(magnitude))


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_scores_become_the_same_gains_in_numpy_and_in_torch(kind):
    scores = kind(np.float32([-200, -np.log(3), 0, 200]))
    assert Masking("binary", 2, 0.2).mask(scores).tolist() == [1, 1, 0, 0]
    assert Masking().apply(8j, scores).tolist() == pytest.approx([8j, 6j, 4j, 0], abs=1e-5)
    assert Masking("soft", 2, 0.2).mask(scores).tolist() == pytest.approx([1, 0.65, 0.4, 0.2])


@pytest.mark.parametrize("speed", [0.6, 1, 1.5])
def test_a_change_of_speed_moves_the_pitch_and_keeps_the_level(speed):
    form = StftSettings(512, 256)
    tone = stft(np.sin(2 * np.pi * 40 / 512 * np.arange(16_384)), form)
    played = np.abs(Loop(tone, form).play(30, speed, np.random.default_rng(0)))
    assert played.mean(0).argmax() == pytest.approx(40 * speed, rel=0.06)
    assert np.square(played).mean() == pytest.approx(np.square(np.abs(tone)).mean(), rel=0.1)
