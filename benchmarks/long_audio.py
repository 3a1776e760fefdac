"""Enhancing long recordings: memory, seams, and noise that changes."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import RATE, on_cores, read_folder, show
from pulse import Enhancer
from pulse.dsp.resample import resample
from pulse.scoring.si_snr import si_snr

STRETCH = 30 * RATE
# A child's peak counts that of the process that forked it, so a small one starts the command.
_PEAK_KILOBYTES = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def changing_noise(corpus: Path) -> tuple[np.ndarray, np.ndarray]:
    """Twelve stretches of clean and noisy speech, each with its own noise, level and SNR."""
    rng = np.random.default_rng(0)
    # Some recordings have a large offset, which is neither speech nor noise.
    utterances, noises = (
        [(x - x.mean()) / x.std() for x in read_folder(corpus / name / "test").values()]
        for name in ("speech", "noise")
    )
    speech = np.concatenate(utterances)
    clean = 0.02 * speech[: 12 * STRETCH].reshape(12, STRETCH)
    noise = np.stack([np.resize(noises[n], STRETCH) for n in rng.permutation(len(noises))[:12]])
    gains = 0.02 * 10 ** (-rng.uniform(-5, 10, 12) / 20) / noise.std(1)
    return clean, (clean + gains[:, None] * noise).astype(np.float32)


def memory_row(model: Path, minute: np.ndarray, minutes: int, channels: int) -> tuple[str, str]:
    """`minute` is (samples, 2), at 48 kHz."""
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(f"{folder}/in.wav", "w", 48_000, channels, "PCM_16") as file:
            for block in np.split(minute, 60) * minutes:
                file.write(np.tile(block, channels)[:, :channels])
        enhance = on_cores(1, [sys.executable, "-m", "pulse", "enhance", "--model", model])
        command = [*enhance, f"{folder}/in.wav", f"{folder}/out.wav"]
        began = time.perf_counter()
        kilobytes = int(subprocess.check_output([sys.executable, "-c", _PEAK_KILOBYTES, *command]))
    cost = f"{kilobytes / 1024:.0f} MB resident at the peak, {time.perf_counter() - began:.0f} s"
    return f"{minutes} min, {channels} channel{'s' * (channels > 1)}, 48 kHz", cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a model trained on the speech benchmark")
    parser.add_argument("corpus", type=Path, help="folder with speech/test and noise/test")
    options = parser.parse_args()
    clean, noisy = changing_noise(options.corpus)
    enhancer, rows = Enhancer(options.model), []
    for name, output in (
        ("as one recording", enhancer(noisy.ravel(), RATE).reshape(noisy.shape)),
        ("stretch by stretch", np.stack([enhancer(stretch, RATE) for stretch in noisy])),
    ):
        gains = [si_snr(y, s) - si_snr(x, s) for y, x, s in zip(output, noisy, clean, strict=True)]
        rows.append((f"SI-SNRi in changing noise, {name}", f"{np.mean(gains):.2f} dB"))

    stereo = resample(noisy[:4].reshape(2, -1), RATE, 48_000)
    small, large = (Enhancer(options.model, piece_seconds=s)(stereo, 48_000) for s in (2, 100))
    error = np.square(small - large).sum() / np.square(large).sum()
    difference = f"{10 * np.log10(error):.0f} dB" if error else "identical"
    rows.append(("pieces of 2 s against one piece", difference))

    for minutes, channels in ((10, 2), (180, 2), (1, 1), (1, 64)):
        rows.append(memory_row(options.model, stereo.T, minutes, channels))
    show(("measure", "value"), rows)


if __name__ == "__main__":
    main()
