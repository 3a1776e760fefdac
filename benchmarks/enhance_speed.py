"""Enhance ten minutes on one core: a model, noisereduce, and the paper's net in plain PyTorch."""

import argparse
import os
from pathlib import Path

import noisereduce
import numpy as np
import torch

from benchmarks.common import RATE, fastest, machine, show
from benchmarks.plain_net import plain_copy, plain_enhance
from pulse import Enhancer
from pulse.corpora import synthetic
from pulse.nets import PaperNet

SECONDS = 600


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a model of conf/default.yaml")
    enhancer = Enhancer(parser.parse_args().model)
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    torch.set_num_threads(1)
    rng, samples = np.random.default_rng(0), SECONDS * RATE
    audio = (synthetic.calls(samples, rng) + synthetic.noise("wind", samples, rng)).astype("f")
    plain, clips = plain_copy(PaperNet()), torch.from_numpy(audio).split(50_000)
    seconds = {
        "PULSE": fastest(lambda: enhancer(audio, RATE)),
        "noisereduce, stationary": fastest(lambda: noisereduce.reduce_noise(audio, RATE, True)),
        "noisereduce, non-stationary": fastest(lambda: noisereduce.reduce_noise(audio, RATE)),
        "the paper's net, plain": fastest(lambda: [plain_enhance(plain, c) for c in clips], 1),
    }
    print(machine(), end="\n\n")
    show(
        ("ten minutes", "seconds", "against PULSE"),
        ((name, f"{s:.2f}", f"{s / seconds['PULSE']:.1f}") for name, s in seconds.items()),
    )


if __name__ == "__main__":
    main()
