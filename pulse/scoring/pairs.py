"""Match each enhanced clip with its input and its reference."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pulse.audio.folders import safe_ids
from pulse.audio.reader import open_audio
from pulse.data.datadir import Utterance, read_text
from pulse.data.recordings import read_input, with_references
from pulse.dsp.channels import cancels, strong_channel, to_mono
from pulse.dsp.resample import resample
from pulse.errors import PulseError, some
from pulse.io.kaldi_tables import read_table
from pulse.io.text import parse_number

logger = logging.getLogger(__name__)
# Lossy codecs pad the end by a few tens of milliseconds.
_LENGTH_TOLERANCE_SECONDS = 0.1


@dataclass(frozen=True)
class Pair:
    """`noisy` holds the input and any reference; `enhanced` is a wav.scp value."""

    noisy: Utterance
    enhanced: str
    #: The output's own span, if it is a whole recording from which `noisy` is a segment.
    is_cut_alike: bool = False
    #: The input is noise alone, which shows the suppression.
    is_noise: bool = False
    snr: float | None = None
    noise_type: str | None = None
    #: What is said.
    text: str | None = None

    def load(
        self, warnings: list[str] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, int]:
        """Input, output and reference, mono and of one length, and their rate."""
        warnings = [] if warnings is None else warnings
        span = (self.noisy.start, self.noisy.end)
        sources = [
            (self.noisy.source, span),
            (self.enhanced, span if self.is_cut_alike else (0, None)),
        ]
        sources += [(self.noisy.reference, span)] if self.noisy.reference else []
        sounds = [_read(source, times, warnings) for source, times in sources]
        # All take the same channel, or they could not be compared.
        channel = next((strong_channel(audio) for audio, _ in sounds[::-1] if cancels(audio)), None)
        if channel is not None:
            warnings.append(
                f"the channels cancel in their mean, so channel {channel + 1} is scored"
            )
        rate = sounds[0][1]
        noisy, *others = (resample(to_mono(audio, channel), own, rate) for audio, own in sounds)
        for (source, _), audio in zip(sources[1:], others, strict=True):
            if abs(len(audio) - len(noisy)) > _LENGTH_TOLERANCE_SECONDS * rate:
                raise PulseError(
                    f"{source}: lasts {len(audio) / rate:.2f} s, but {self.noisy.source} lasts "
                    f"{len(noisy) / rate:.2f} s; they must be the same stretch, with no delay"
                )
        output, *reference = (
            np.pad(x[: len(noisy)], (0, max(0, len(noisy) - len(x)))) for x in others
        )
        return noisy, output, reference[0] if reference else None, rate


def _read(
    source: str, span: tuple[float, float | None], warnings: list[str]
) -> tuple[np.ndarray, int]:
    start, end = span
    with open_audio(source) as reader:
        stop = reader.frames if end is None else round(end * reader.rate)
        audio = reader.read(round(start * reader.rate), stop)
        warnings += reader.warnings()
        return audio, reader.rate


def pair_up(
    noisy: Sequence[Utterance],
    outputs: Mapping[str, str],
    folder: Path,
    is_noise: bool,
    text: Mapping[str, str],
) -> list[Pair]:
    """`outputs` is keyed by utterance or by recording. `folder` may hold utt2snr and utt2noise."""
    snrs, types = (
        read_table(folder / name) if (folder / name).exists() else {}
        for name in ("utt2snr", "utt2noise")
    )
    return [
        Pair(
            u,
            outputs.get(u.id) or outputs[u.recording],
            u.id not in outputs,
            is_noise,
            parse_number(snrs.get(u.id, "")),
            types.get(u.id),
            None if is_noise else text.get(u.id),
        )
        for u in noisy
    ]


def find_pairs(noisy: Path, enhanced: Path, clean: Path | None, is_noise: bool) -> list[Pair]:
    """Pair by name. An input with no output is refused, since a partial mean would mislead."""
    inputs = read_input(noisy)
    inputs = with_references(inputs, clean) if clean else inputs
    outputs = {u.recording: u.source for u in read_input(enhanced)}
    # `pulse enhance` makes a table's keys safe to name its files.
    keys = safe_ids({u.recording for u in inputs})
    outputs |= {key: outputs[safe] for key, safe in keys.items() if safe in outputs}
    if missing := [u.id for u in inputs if u.id not in outputs and u.recording not in outputs]:
        raise PulseError(f"{enhanced}: has no output for {some(missing)}; enhance all of {noisy}")
    folder = noisy if noisy.is_dir() else noisy.parent
    pairs = pair_up(inputs, outputs, folder, is_noise, read_text(noisy))
    if spare := sorted(set(outputs.values()) - {pair.enhanced for pair in pairs}):
        logger.warning("%s: not scored, as %s has no such name: %s", enhanced, noisy, some(spare))
    return pairs
