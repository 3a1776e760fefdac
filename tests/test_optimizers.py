"""Which weights Muon updates, and how."""

import pytest
import torch
from helpers import settings
from torch import nn

from pulse import PulseError
from pulse.nets import MaskNet
from pulse.training.optimizers import Muon, Optimizer


class TwoLayers(MaskNet):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Linear(8, 8), nn.Linear(8, 4)


def test_muon_refuses_a_net_whose_last_layer_it_cannot_find():
    net = TwoLayers()
    net.last, net.head = net.head, None
    with pytest.raises(PulseError, match="call it head, or define last_layer"):
        Optimizer(net, settings().train, 10)
    net.last_layer = lambda: net.last
    muon, adam = Optimizer(net, settings().train, 10).state_dict()
    assert [len(part["param_groups"][0]["params"]) for part in (muon, adam)] == [1, 3]


def test_muon_leaves_a_frozen_layer_alone():
    net = TwoLayers()
    before = [weight.clone() for weight in (net.body.requires_grad_(False).weight, net.head.weight)]
    net.head(net.body(torch.rand(3, 8))).sum().backward()
    Optimizer(net, settings().train, 10).step(0)
    assert net.body.weight.equal(before[0]) and not net.head.weight.equal(before[1])


def test_an_idle_units_velocity_ends_at_zero_and_not_at_a_denormal_number():
    weight = nn.Parameter(torch.ones(4, 4))
    muon = Muon([weight], lr=0.01)
    weight.grad = torch.full((4, 4), 1e-6)
    for _ in range(1200):
        muon.step()
        weight.grad[0] = 0
    velocity = muon.state[weight]["velocity"]
    assert not velocity[0].any()
    torch.testing.assert_close(velocity[1:], weight.grad[1:], rtol=1e-4, atol=0)
