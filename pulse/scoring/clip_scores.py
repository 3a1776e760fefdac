"""All the figures of one clip."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pulse.errors import PulseError
from pulse.scoring.delay import delay
from pulse.scoring.metrics import METRICS, Unscorable, measure
from pulse.scoring.pairs import Pair
from pulse.scoring.recognition import plain_words, word_errors

ClipScores = dict[str, Any]
# A binary mask can remove all of a noise clip, and a mean needs a finite value.
MOST_SUPPRESSION_DB = 60.0


def score_clip(pair: Pair, metrics: Sequence[str], asr: str | None = None) -> ClipScores:
    """A metric's name is a key of `input` and `output`, or of `unscored`, with the reason.

    There are `warnings` only if something makes the figures doubtful, and `words` only if the
    pair has a text for the recogniser `asr`.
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
