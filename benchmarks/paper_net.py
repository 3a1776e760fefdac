"""The paper's net against a plain nn.Sequential of it, each in a process of its own."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.common import RATE, fastest, machine, show
from pulse import Enhancer
from pulse.config.settings import Settings
from pulse.inference.model import Model
from pulse.losses import nnpu_objective, pu_risk_terms
from pulse.nets import PaperNet
from pulse.resources import keep_freed_memory

FRAMES, BINS = 196, 513


def plain_copy(net: PaperNet) -> nn.Sequential:
    """The paper's net as anyone would write it."""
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


def measure(is_ours: bool) -> tuple[float, float, np.ndarray]:
    """Seconds to train on a clip and to enhance one, and the softly masked output."""
    torch.manual_seed(0)
    net, magnitudes = PaperNet(init="he"), torch.rand(2, FRAMES, BINS)
    audio, plain = torch.randn((FRAMES - 1) * 256), plain_copy(net)
    with tempfile.TemporaryDirectory() as folder:
        Model(net, Settings()).save(path := Path(folder, "model.pt"))
        binary, soft = Enhancer(path), Enhancer(path, mask="soft")
    if is_ours:
        keep_freed_memory()
        output, enhancing = soft(audio, RATE), fastest(lambda: binary(audio, RATE), 8)
    else:
        output = plain_enhance(plain, audio, soft=True)
        enhancing = fastest(lambda: plain_enhance(plain, audio), 8)
    trained: nn.Module = (net if is_ours else plain).train()
    optimizer = torch.optim.Adam(trained.parameters())

    def step() -> None:
        optimizer.zero_grad()
        noise, noisy = trained(magnitudes if is_ours else magnitudes[:, None] ** (1 / 15))
        terms = pu_risk_terms(
            noise, noisy, 0.7, noise_weights=magnitudes[0], noisy_weights=magnitudes[1]
        )
        nnpu_objective(terms)[0].backward()
        optimizer.step()

    return fastest(step, 5) / 2, enhancing, output.numpy()


def main() -> None:
    results = []
    for is_ours in (False, True):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results.append(pool.submit(measure, is_ours).result())
    plain, ours = results
    matrix = torch.rand(2048, 2048)
    sgemm = 2 * 2048**3 / fastest(lambda: matrix @ matrix, 8)
    forward = 2 * FRAMES * BINS * sum(w.numel() for w in PaperNet().parameters() if w.ndim > 1)
    print(f"{machine()}; sgemm {sgemm / 1e9:.0f} GFLOP/s\n")
    show(
        ("one clip", "plain (s)", "PULSE (s)", "ratio", "share of sgemm"),
        (
            (name, f"{slow:.3f}", f"{fast:.3f}", f"{slow / fast:.1f}", f"{work / fast / sgemm:.0%}")
            for name, slow, fast, work in (
                ("training step", plain[0], ours[0], 3 * forward),
                ("enhancing", plain[1], ours[1], forward),
            )
        ),
    )
    print(f"The outputs differ by at most {np.abs(plain[2] - ours[2]).max():.1e}.")


if __name__ == "__main__":
    main()
