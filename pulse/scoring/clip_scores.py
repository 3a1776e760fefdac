"""All the scores of one clip, and the delay that would make them meaningless."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pulse.errors import PulseError
from pulse.scoring.baselines import score_baselines
from pulse.scoring.metrics import METRICS, Unscorable, measure
from pulse.scoring.pairs import Pair
from pulse.scoring.recognition import plain_words, word_errors

# Notice a signal that is out of step with another, which ruins every measure of the waveform.

_LONGEST_DELAY_SECONDS, _SEARCHED_SECONDS = 2, 30
_LEAST_CORRELATION = 0.3


def delay(audio: np.ndarray, original: np.ndarray, rate: int) -> int | None:
    """By how many samples `audio` lags. None if the two are too unlike to tell."""
    size = min(len(audio), _SEARCHED_SECONDS * rate)
    if not size:
        return None
    start = int(np.clip(np.abs(original).argmax() - size // 2, 0, len(audio) - size))
    first, second = (x[start : start + size].astype(np.float64) for x in (audio, original))
    first, second = first - first.mean(), second - second.mean()
    reach = min(_LONGEST_DELAY_SECONDS * rate, size // 2)
    points = 1 << (size + reach).bit_length()
    products = np.fft.irfft(np.fft.rfft(first, points) * np.fft.rfft(second, points).conj())
    lags = np.arange(-reach, reach + 1)
    likeness = np.abs(products[lags]) / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300)
    best = int(likeness.argmax())
    if likeness[best] < _LEAST_CORRELATION:
        return None
    # A lag counts if it explains clearly more than none does.
    return (
        int(lags[best]) if 1 - likeness[best] ** 2 < 0.9 * (1 - likeness[reach] ** 2) - 1e-9 else 0
    )


# All the figures of one clip.

ClipScores = dict[str, Any]
# A binary mask can remove all of a noise clip, and a mean needs a finite value.
MOST_SUPPRESSION_DB = 60.0


def score_clip(
    pair: Pair, metrics: Sequence[str], asr: str | None = None, edge_hz: float | None = None
) -> ClipScores:
    """A metric's name is a key of `input` and `output`, or of `unscored`, with the reason.

    There are `warnings` only if something makes the figures doubtful, and `words` only if the
    pair has a text for the recogniser `asr`. With the high-pass filter's `edge_hz`, a clip that has
    an SI-SNR also has `baselines`.
    """
    scores: ClipScores = {"id": pair.noisy.id, "is_noise": pair.is_noise}
    scores |= {"snr": pair.snr, "noise_type": pair.noise_type, "failed": None}
    scores |= {"input": {}, "output": {}, "unscored": {}}
    warnings: list[str] = []
    try:
        noisy, output, reference, rate = pair.load(warnings)
    except PulseError as error:
        return scores | {"failed": str(error)}
    if not pair.is_noise:
        warnings += _delays(noisy, output, reference, rate)
    if warnings:
        scores["warnings"] = warnings
    if asr and pair.text and plain_words(pair.text):
        scores["words"] = word_errors(noisy, output, rate, pair.text, asr)
    if not noisy.any():
        names = ["noise_suppression"] if pair.is_noise else [*metrics, "energy_kept"]
        return scores | {"unscored": dict.fromkeys(names, "silent input")}
    kept = _energy(output) / _energy(noisy)
    if pair.is_noise:
        suppression = -10 * math.log10(max(kept, 10 ** (-MOST_SUPPRESSION_DB / 10)))
        return scores | {"output": {"noise_suppression": suppression}}
    # With a silent reference, silence is the right answer.
    if output.min() == output.max() and (reference is None or reference.any()):
        scores["failed"] = "silent output"
    else:
        scores["output"]["energy_kept"] = 100 * kept
    if pair.snr is None and reference is not None and reference.any():
        scores["snr"] = 10 * math.log10(_energy(reference) / max(_energy(noisy - reference), 1e-30))
    sides = {"input": noisy} if scores["failed"] else {"input": noisy, "output": output}
    for name in metrics:
        if reference is None and METRICS[name].needs_reference:
            continue
        try:
            clean = noisy if reference is None else reference
            values = {side: measure(name, audio, clean, rate) for side, audio in sides.items()}
        except Unscorable as reason:
            scores["unscored"][name] = str(reason)
            continue
        for side, value in values.items():
            scores[side][name] = value
    if "si_snr" in scores["output"]:
        scores["output"]["si_snri"] = scores["output"]["si_snr"] - scores["input"]["si_snr"]
    if edge_hz is not None and reference is not None and "si_snr" in scores["input"]:
        scores["baselines"] = score_baselines(noisy, reference, rate, edge_hz)
    return scores


def _delays(
    noisy: np.ndarray, output: np.ndarray, reference: np.ndarray | None, rate: int
) -> list[str]:
    lags = {"output": delay(output, noisy, rate)}
    if reference is not None:
        lags["reference"] = delay(reference, noisy, rate)
        # In loud noise, a good output is more like its reference than its input.
        if lags["output"] is None:
            lags["output"] = delay(output, reference, rate)
    return [
        f"the {name} is {'delayed' if lag > 0 else 'early'} by {1000 * abs(lag) / rate:.1f} ms "
        f"({abs(lag)} samples), and is scored as it is; align it, or SI-SNR will be far too low"
        for name, lag in lags.items()
        if lag
    ]


def _energy(audio: np.ndarray) -> float:
    return float(np.square(audio, dtype=np.float64).sum())
