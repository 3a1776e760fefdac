"""The data of benchmarks.field. A task is a folder of {train,valid,test}/{noisy,noise,clean}."""

import csv
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

from benchmarks.common import RATE, read_folder, write_clip

SONGS_A_RECORDING = 15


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


def lay_songs(
    corpus: Path,
    out: Path,
    split: str = "train",
    seed: int = 0,
    snr_db: tuple[float, float] = (-5, 10),
) -> None:
    """Each song follows a pause of 1 to 10 s, at `snr_db` over the noise beneath it."""
    rng = np.random.default_rng(seed)
    songs = list(read_folder(corpus / "birds" / split).items())
    noises = list(read_folder(corpus / "noise" / split).values())
    with (corpus / "birds/events.tsv").open() as file:
        events = list(csv.DictReader(file, delimiter="\t"))
    lines = ["filename\tonset\toffset\tevent_label\n"]
    for first in range(0, len(songs), SONGS_A_RECORDING):
        group, name = songs[first : first + SONGS_A_RECORDING], f"bed{first}.wav"
        bed = np.concatenate([noises[n] for n in rng.permutation(len(noises))])
        end = 0
        for song_name, song in group:
            start = end + int(rng.uniform(1, 10) * RATE)
            end = start + len(song)
            gain = bed[start:end].std() / song.std() * 10 ** (rng.uniform(*snr_db) / 20)
            bed[start:end] += gain * song
            for event in (e for e in events if Path(e["filename"]).name == song_name):
                onset, offset = (float(event[key]) + start / RATE for key in ("onset", "offset"))
                lines.append(f"{name}\t{onset:.4f}\t{offset:.4f}\t{event['event_label']}\n")
        write_clip(out / "recordings" / name, 0.25 * bed[: end + 5 * RATE])
    (out / "events.tsv").write_text("".join(lines))


def _write(path: Path, audio: np.ndarray, rate: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate, "FLOAT")
