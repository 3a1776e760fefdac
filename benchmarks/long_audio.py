"""Enhancing long recordings: memory, seams, and noise that changes."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import RATE, read_folder, run_measured, show
from pulse import Enhancer
from pulse.dsp.resample import resample
from pulse.scoring.si_snr import si_snr

STRETCH = 30 * RATE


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

    for minutes in (10, 180):
        with tempfile.TemporaryDirectory() as folder:
            with soundfile.SoundFile(f"{folder}/in.wav", "w", 48_000, 2, "PCM_16") as file:
                for _ in range(minutes):
                    file.write(stereo.T)
            command = [sys.executable, "-m", "pulse", "enhance", "--model", options.model]
            cost = run_measured([*command, f"{folder}/in.wav", f"{folder}/out.wav"])
        label = f"{minutes} minutes of stereo at 48 kHz"
        rows.append((label, f"{cost.megabytes:.0f} MB, {cost.seconds:.0f} s"))
    show(("measure", "value"), rows)


if __name__ == "__main__":
    main()
