"""ESC-50 (Piczak 2015; CC BY-NC), or any corpus of tagged clips: one class against the others."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pulse.audio.reader import read_audio
from pulse.audio.writer import write_audio
from pulse.config.settings import Settings
from pulse.corpora.download import DOWNLOADS, Archive, corpus_folder
from pulse.data.datadir import TAGS, Sets, Utterance, is_datadir, read_datadir, scp_value
from pulse.data.inspection import examine
from pulse.data.mixing import scale_to_snr
from pulse.dsp.resample import resample
from pulse.errors import PulseError
from pulse.io.digests import digest, file_state

logger = logging.getLogger(__name__)
URL = "https://github.com/karolpiczak/ESC-50/archive"
ARCHIVE = Archive("master.zip", 600_000_000, checksum="")
# A fold has eight clips of a class, so each is mixed with several others.
_MIXTURES = 128


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--esc50", default=DOWNLOADS, help="ESC-50, or 'downloads'")
    parser.add_argument("--esc50-url", default=URL, help="where ESC-50's archive is")
    parser.add_argument("--recordings", default="audio", help="its clips, within that folder")
    parser.add_argument("--labels", default="meta/esc50.csv", help="its tags, within that folder")
    parser.add_argument("--target", default="dog", help="classes to keep, with commas between")
    parser.add_argument("--held-out", default="fold=5", help="the clips to test on")


def prepare_options(options: Namespace) -> list[str]:
    """Those of `pulse prepare`, which sorts the clips as it does a user's own."""
    folder = corpus_folder(options.esc50, "ESC50", [ARCHIVE], options.esc50_url)
    places = (folder, folder / "ESC-50-master")
    if not (root := next((place for place in places if (place / options.labels).exists()), None)):
        raise PulseError(f"{folder}: has no {options.labels}; unpack the corpus here")
    return [
        f"--recordings={root / options.recordings}",
        f"--labels={root / options.labels}",
        f"--target={options.target}",
        f"--held-out={options.held_out}",
    ]


def data_sets(options: Namespace, settings: Settings) -> Sets:
    """Mixtures take the place of the held-out clips of the class, which become their references."""
    targets, others = (_usable(options.out / name) for name in ("test_noisy", "test_noise"))
    if not (targets and others):
        raise PulseError(
            f"--held-out {options.held_out}: must choose clips with '{options.target}' and clips "
            "without it, to be mixed for the test"
        )
    # `pulse prepare` has just written these, so they need no backup.
    for table in ("wav.scp", "segments", "text", "utt2spk", "spk2utt", TAGS):
        (options.out / "test_noisy" / table).unlink(missing_ok=True)
    folder = options.out.parent / "esc50_mixtures"
    return {"test_noisy": list(_mixtures(targets, others, settings, folder))}


def _usable(datadir: Path) -> list[Utterance]:
    findings = examine(read_datadir(datadir) if is_datadir(datadir) else [])
    for problem in findings.bad:
        logger.warning("not mixed: %s", problem)
    return findings.usable


def _mixtures(
    targets: list[Utterance], others: list[Utterance], settings: Settings, folder: Path
) -> Iterator[Utterance]:
    rng = np.random.default_rng(settings.clips.data_seed)
    count = min(len(others), -(-_MIXTURES // len(targets)))
    for target in targets:
        for other in (others[index] for index in rng.choice(len(others), count, replace=False)):
            snr = rng.uniform(settings.clips.snr_low, settings.clips.snr_high)
            key = digest(snr, [(file_state(u.source), u.start, u.end) for u in (target, other)])
            noisy, clean = folder / f"{key}.wav", folder / f"{key}-clean.wav"
            if not noisy.exists():
                (sound, rate), (noise, noise_rate) = _read(target), _read(other)
                noise = np.resize(resample(noise, noise_rate, rate), len(sound))
                # The start of a long clip may be padding.
                if not (sound.any() and noise.any()):
                    continue
                noise = scale_to_snr(noise, sound, -snr)
                write_audio(clean, sound, rate)
                write_audio(noisy, sound + noise, rate)
            name = f"{target.id}_in_{other.id}"
            yield Utterance(name, name, scp_value(noisy), reference=scp_value(clean))


def _read(clip: Utterance) -> tuple[np.ndarray, int]:
    audio, rate = read_audio(clip.source)
    return audio[round(clip.start * rate) : round(clip.stop * rate)].mean(1), rate
