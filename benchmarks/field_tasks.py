"""The data of benchmarks.field. A task is a folder of {train,valid,test}/{noisy,noise,clean}."""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

from benchmarks.common import RATE
from benchmarks.labelled_birds import lay_songs


@dataclass(frozen=True)
class Tasks:
    corpus: Path
    work: Path

    def plain(self, name: str) -> Path:
        script = self.corpus / ("hard.py" if name == "voicebank" else "mix.py")
        return self._once(
            name, lambda out: subprocess.run([sys.executable, script, name, out], check=True)
        )

    def songs(self, split: str, seed: int = 0) -> Path:
        """Long recordings, and their events.tsv."""
        return self._once(
            f"songs-{split}-{seed}", lambda out: lay_songs(self.corpus, out, split, seed)
        )

    def rewritten(self, source: Path, rate: int, resampled: bool) -> Path:
        """At another rate: the same sound if `resampled`, and otherwise the same samples."""

        def write(out: Path) -> None:
            for path in source.rglob("*.wav"):
                audio = soundfile.read(path, dtype="float32")[0]
                audio = resample_poly(audio, rate, RATE) if resampled else audio
                _write(out / path.relative_to(source), audio, rate)

        return self._once(f"{source.name}-{'resampled' if resampled else 'at'}-{rate}", write)

    def high_calls(self) -> Path:
        """Birds at 48 kHz, with a faint hiss, and a call at 14 kHz in every third noisy clip."""
        source, rate, rng = self.plain("birds"), 3 * RATE, np.random.default_rng(0)
        time = np.arange(rate // 5) / rate
        call = np.sin(2 * np.pi * (13_500 + 2500 * time) * time) * np.hanning(len(time))

        def write(out: Path) -> None:
            for index, path in enumerate(sorted(source.glob("t*/nois*/*.wav"))):
                audio = resample_poly(soundfile.read(path)[0], 3, 1)
                level = audio.std()
                audio += rng.normal(0, level / 30, len(audio))
                if path.parent.name == "noisy" and index % 3 == 0:
                    clean = np.pad(level * call, (rate, len(audio) - rate - len(call)))
                    _write(out / path.parts[-3] / "call" / path.name, clean, rate)
                    audio += clean
                _write(out / path.relative_to(source), audio, rate)

        return self._once("high-calls", write)

    def _once(self, name: str, write: Callable[[Path], object]) -> Path:
        if not (folder := self.work / "tasks" / name).exists():
            write(partial := folder.with_name(f"{name}.partial"))
            partial.rename(folder)
        return folder


def _write(path: Path, audio: np.ndarray, rate: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate, "FLOAT")
