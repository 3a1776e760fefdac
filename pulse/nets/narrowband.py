"""A small CNN whose patch is one bin tall, so that a voice above a bin cannot protect its noise."""

import math

import torch
from torch import Tensor, nn

from pulse.config.settings import Settings
from pulse.nets.mask_net import ALL_FRAMES, Architecture, MaskNet
from pulse.nets.window import block_of_each_frame, noise_floors

_PLANES, _WIDTH = 3, 16


class NarrowbandNet(MaskNet):
    """It sees a bin's power against its own noise floor and the overall one, and its frequency."""

    reach = 2
    frames_at_once = 1024

    def __init__(self, outputs: int = 1) -> None:
        super().__init__()
        self.outputs = outputs
        self.body = nn.Sequential(
            nn.Conv2d(_PLANES, _WIDTH, (3, 1), padding=(1, 0)),
            nn.ReLU(inplace=True),
            nn.Conv2d(_WIDTH, _WIDTH, (3, 1), padding=(1, 0)),
            nn.ReLU(inplace=True),
        )
        self.head = nn.Conv2d(_WIDTH, outputs, 1)

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        power, bins = magnitude.square(), magnitude.shape[2]
        floor, overall = noise_floors(power)
        block = block_of_each_frame(power)[frames]
        log_power = (power[:, frames] + 1e-8 * overall[:, block]).log()
        frequency = torch.arange(1, bins + 1, device=power.device).log() / math.log(bins)
        planes = (
            0.35 * (log_power - floor[:, block]),
            0.2 * (log_power - overall.log()[:, block]),
            (4 * frequency - 2).expand_as(log_power),
        )
        return torch.stack(planes, -1)

    def score(self, features: Tensor) -> Tensor:
        return self.head(self.body(features.permute(0, 3, 1, 2)))


class Narrowband(Architecture):
    def build(self, settings: Settings, outputs: int) -> MaskNet:
        return NarrowbandNet(outputs)
