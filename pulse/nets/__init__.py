"""Mask nets: pure torch, from magnitudes (batch, frames, bins) to a score for each bin."""

from pulse.config.keys import load_part
from pulse.config.settings import Settings
from pulse.nets.compact import CompactNet
from pulse.nets.mask_net import Architecture, MaskNet
from pulse.nets.paper import PaperNet

__all__ = ["Architecture", "CompactNet", "MaskNet", "PaperNet"]


def chosen_architecture(settings: Settings) -> Architecture:
    return settings.of(load_part("net", settings.net.net))


def build_net(settings: Settings, outputs: int = 1) -> MaskNet:
    """A new net of the kind that the settings name."""
    return chosen_architecture(settings).build(settings, outputs)
