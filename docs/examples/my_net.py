"""A net in one file: two convolutions over the log magnitude."""

from torch import Tensor, nn

from pulse.methods import Settings, integer, setting
from pulse.nets import Architecture, MaskNet


class Shallow(Architecture):
    channels: int = setting(8, integer(1), "channels between the two layers")

    def build(self, settings: Settings, outputs: int) -> MaskNet:
        return ShallowNet(self.channels, outputs)


class ShallowNet(MaskNet):
    reach = 2
    frames_at_once = 1024

    def __init__(self, channels: int, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs
        self.body = nn.Conv2d(1, channels, 5, padding=self.reach)
        self.head = nn.Conv2d(channels, outputs, 1)

    def features(self, magnitude: Tensor, frames: slice = slice(None)) -> Tensor:
        return (magnitude[:, frames, :, None] + 1e-6).log()

    def score(self, features: Tensor) -> Tensor:
        return self.head(self.body(features.permute(0, 3, 1, 2)).relu())
