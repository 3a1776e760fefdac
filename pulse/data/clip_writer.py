"""Write clips as audio files with a data directory."""

import hashlib
import logging
from collections import defaultdict
from pathlib import Path

import numpy as np

from pulse.data.datadir import Utterance, write_datadir
from pulse.errors import PulseError, some
from pulse.io.audio_writer import write_audio
from pulse.io.files import write_text
from pulse.io.kaldi_tables import write_table

logger = logging.getLogger(__name__)


class ClipWriter:
    def __init__(self, folder: Path, rate: int) -> None:
        self.folder, self.rate = folder, rate
        self._clips: list[Utterance] = []
        self._silent: list[str] = []
        self._tables: dict[str, dict[str, object]] = defaultdict(dict)
        self._checksums = {"audio": hashlib.sha256(), "clean": hashlib.sha256()}

    def add(
        self, clip: str, audio: np.ndarray, clean: np.ndarray | None = None, **facts: object
    ) -> None:
        """Write one clip. Each of `facts` goes to a table `utt2NAME`."""
        if not len(audio) or audio.min() == audio.max():
            self._silent.append(clip)
            return
        source = self._write("audio", clip, audio)
        reference = None if clean is None else self._write("clean", clip, clean)
        seconds = len(audio) / self.rate
        self._clips.append(
            Utterance(clip, clip, source, reference=reference, recording_seconds=seconds)
        )
        for name, value in facts.items():
            self._tables[f"utt2{name}"][clip] = value

    def finish(self) -> dict[str, str]:
        """Write the tables, and return digests of the samples."""
        if self._silent:
            write_text(self.folder / "silent.txt", "\n".join(self._silent) + "\n")
            logger.warning(
                "%s: left out as digital silence: %s",
                self.folder / "silent.txt",
                some(self._silent),
            )
        if not self._clips:
            raise PulseError(
                f"{self.folder}: no clip has any sound; add recordings or, if their channels "
                "cancel, set 'channel: 1'"
            )
        write_datadir(self.folder, self._clips)
        for name, table in self._tables.items():
            write_table(self.folder / name, table)
        minutes = sum(clip.seconds for clip in self._clips) / 60
        logger.info("%s: %d clips, %.1f minutes", self.folder.name, len(self._clips), minutes)
        return {kind: checksum.hexdigest()[:16] for kind, checksum in self._checksums.items()}

    def _write(self, kind: str, clip: str, samples: np.ndarray) -> str:
        samples = samples.astype(np.float32)
        self._checksums[kind].update(samples.tobytes())
        path = self.folder / kind / f"{clip}.wav"
        write_audio(path, samples, self.rate)
        return str(path)
