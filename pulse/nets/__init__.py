"""Mask nets: pure torch, from magnitudes (batch, frames, bins) to a score for each bin."""

from collections.abc import Callable

from pulse.config.settings import Settings
from pulse.nets.base import MaskNet
from pulse.nets.compact import CompactNet
from pulse.nets.paper import PaperNet

__all__ = ["CompactNet", "MaskNet", "PaperNet"]


def _paper(settings: Settings, outputs: int) -> MaskNet:
    net = settings.net
    return PaperNet(
        outputs,
        all_3x3=net.net == "paper_3x3",
        pad_input=settings.method.patches > 0,
        compression=net.compression,
        input_norm=net.input_norm,
        init=net.init,
        dropout=net.dropout,
        channel_dropout=net.channel_dropout,
        batch_norm=net.batch_norm,
    )


def _compact(settings: Settings, outputs: int) -> MaskNet:
    return CompactNet(settings.stft.bins, outputs, width=settings.net.width)


_BUILDERS: dict[str, Callable[[Settings, int], MaskNet]] = {
    "paper": _paper,
    "paper_3x3": _paper,
    "compact": _compact,
}


def build_net(settings: Settings, outputs: int = 1) -> MaskNet:
    return _BUILDERS[settings.net.net](settings, outputs)
