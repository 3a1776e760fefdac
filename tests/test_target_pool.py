"""Labelling in batches, as on a GPU, and shared among ranks."""

import numpy as np
import pytest
import torch

from pulse.methods.target_pool import Labeller, share_with_sound
from pulse.nets import CompactNet
from pulse.training.ranks import Ranks


class Clips:
    def spectrum(self, index):
        rng, frames = np.random.default_rng(index), 9 if index in (3, 4) else 20
        return rng.standard_normal((frames, 66), np.float32).view(np.complex64)


CLIPS = [(Clips(), index) for index in range(7)]


@pytest.fixture
def masks_of():
    torch.manual_seed(0)
    net = CompactNet(33).requires_grad_(False)

    def masks(magnitudes):
        masks.batches.append(len(magnitudes))
        return net(torch.from_numpy(magnitudes))[:, 0].sigmoid().numpy()

    masks.batches = []
    return masks


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.gain, other.gain, atol=2)
        assert one[1:] == pytest.approx(other[1:], rel=1e-4)


def test_batches_of_clips_of_unequal_lengths_give_the_labels_of_single_clips(masks_of):
    batched = Labeller(masks_of, 0.7, batch_size=6)(CLIPS)
    assert masks_of.batches == [3, 2, 1, 1]
    assert_same(batched, Labeller(masks_of, 0.7)(CLIPS))


def test_each_rank_labels_its_share_and_gets_all_in_order(masks_of, monkeypatch):
    whole = Labeller(masks_of, 0.7)(CLIPS)

    def exchange(parts, own):
        parts[:] = whole[0::3], own, whole[2::3]

    monkeypatch.setattr("torch.distributed.all_gather_object", exchange)
    masks_of.batches.clear()
    assert_same(Labeller(masks_of, 0.7, ranks=Ranks(1, 3))(CLIPS), whole)
    assert masks_of.batches == [1, 1]


@pytest.mark.parametrize("share", [0.0, 0.12, 0.5, 1.0])
def test_the_share_of_clips_with_sound_is_found_despite_hard_noises(share):
    rng = np.random.default_rng(0)

    def noise_scores(count):
        return rng.normal(size=count) + 6 * (rng.random(count) < 0.05)

    count = int(600 * share)
    noisy = np.concatenate([rng.normal(5, 1, count), noise_scores(600 - count)])
    assert share_with_sound(noisy, noise_scores(96)) == pytest.approx(share, abs=0.08)
