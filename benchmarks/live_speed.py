"""A live model on one core: its delay, its speed at one hop a call, and an hour through a pipe."""

import argparse
import io
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import soundfile

from benchmarks.common import RATE, machine, on_cores, private_bytes, show
from benchmarks.fastenhancer import FastEnhancer
from pulse import Enhancer
from pulse.corpora import synthetic
from pulse.dsp.polyphase import quick_resample
from pulse.inference.model import Model

_SECONDS, _PIPED_MINUTES = 60, 60


def call_row(model: Path, audio: np.ndarray, rate: int) -> list[str]:
    stream, hop = Enhancer(model).live(rate), round(Model.load(model).frame_seconds * rate)
    audio, seconds = quick_resample(audio, RATE, rate), []
    for start in range(0, len(audio), hop):
        began = time.perf_counter()
        stream(audio[start : start + hop])
        seconds.append(time.perf_counter() - began)
    return [str(rate), f"{1000 * stream.delay / rate:.1f}", *speed(seconds)]


def rival_row(graph: Path, audio: np.ndarray) -> list[str]:
    times = [time.perf_counter() for _ in FastEnhancer(graph).hops(audio)]
    return [f"{RATE}, FastEnhancer", "-", *speed(np.diff(times).tolist())]


def speed(seconds: list[float]) -> list[str]:
    return [f"{sum(seconds) / _SECONDS:.4f}", f"{1000 * np.quantile(seconds, 0.999):.1f}"]


def piped_megabytes(model: Path, minute: np.ndarray) -> list[float]:
    """The memory after each minute."""
    soundfile.write(file := io.BytesIO(), minute, RATE, "PCM_16", format="WAV")
    header, _, rest = file.getvalue().partition(b"data")
    command = on_cores(1, [sys.executable, "-m", "pulse", "enhance", "--model", model, "-", "-"])
    sizes = []
    with psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
        process.stdin.write(header + b"data\xff\xff\xff\xff")
        for _ in range(_PIPED_MINUTES):
            process.stdin.write(rest[4:])
            sizes.append(private_bytes(process) / 2**20)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a model of conf/pulse_live.yaml at 16 kHz")
    parser.add_argument("--rival", type=Path, help="FastEnhancer's onnx/fastenhancer_b.onnx")
    options = parser.parse_args()
    model, rng, samples = options.model, np.random.default_rng(0), _SECONDS * RATE
    audio = (synthetic.calls(samples, rng) + synthetic.noise("wind", samples, rng)).astype("f") / 2
    rows = [call_row(model, audio, rate) for rate in (RATE, 44_100, 48_000)]
    print(machine(), end="\n\n")
    show(
        ("rate (Hz)", "delay (ms)", "real-time factor", "99.9% of the calls take under (ms)"),
        rows + ([rival_row(options.rival, audio)] if options.rival else []),
    )
    sizes = piped_megabytes(model, audio)
    show(
        ("minutes through the pipe", "peak memory so far (MB)"),
        ((str(n), f"{max(sizes[:n]):.0f}") for n in (5, 30, _PIPED_MINUTES)),
    )


if __name__ == "__main__":
    main()
