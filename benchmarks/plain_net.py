"""The paper's net as anyone would write it, to measure ours against."""

import torch
from torch import Tensor, nn

from pulse.nets import PaperNet


def plain_copy(net: PaperNet) -> nn.Sequential:
    layers: list[nn.Module] = []
    for ours in net.layers:
        outputs, inputs, size, _ = ours.get_parameter("weight").shape
        layers += [nn.Conv2d(inputs, outputs, size, padding=size // 2), nn.ReLU(), nn.Dropout(0.2)]
        layers[-3].load_state_dict(ours.state_dict())
    return nn.Sequential(*layers[:-2])


@torch.no_grad()
def plain_enhance(plain: nn.Sequential, audio: Tensor, soft: bool = False) -> Tensor:
    window = torch.hamming_window(1024)
    spectrum = torch.stft(audio, 1024, 256, window=window, pad_mode="constant", return_complex=True)
    scores = plain.eval()(spectrum.abs().T[None, None] ** (1 / 15))[0, 0].T
    mask = (-scores).sigmoid() if soft else scores < 0
    return torch.istft(spectrum * mask, 1024, 256, window=window, length=len(audio))
