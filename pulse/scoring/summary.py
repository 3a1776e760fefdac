"""Summarise the clips' scores: means, confidence intervals, breakdowns and the check for harm."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from pulse.inference.harm import ADVICE, Suspect, is_widespread
from pulse.scoring.baselines import BASELINES
from pulse.scoring.clip_scores import ClipScores

# Means, confidence intervals and breakdowns of the clips' scores.

#: Each figure's label and decimals, in the table's order.
FIGURES = {
    "si_snri": ("SI-SNRi (dB)", 2),
    "si_snr": ("SI-SNR (dB)", 2),
    "sdr": ("SDR (dB)", 2),
    "stoi": ("STOI", 3),
    "pesq": ("PESQ", 2),
    "dnsmos": ("DNSMOS", 2),
    "noise_suppression": ("Suppression of noise alone (dB)", 1),
    "energy_kept": ("Noisy energy kept (%)", 1),
}
_SNR_STEP_DB = 5
_MOST_NOISE_TYPES = 30


def statistics(values: Sequence[float]) -> dict[str, Any]:
    """The mean, and the half-width of its 95% interval by Student's t."""
    count = len(values)
    spread = np.std(values, ddof=1) / math.sqrt(count) if count > 1 else None
    return {
        "mean": float(np.mean(values)) if values else None,
        "ci95": None if spread is None else float(stdtrit(count - 1, 0.975) * spread),
        "count": count,
    }


def summarise(clips: Sequence[ClipScores]) -> dict[str, Any]:
    """For each figure: the input's and the output's statistics, and the clips left out.

    Leaving a failed clip out could raise a mean, so then the output has none; the
    statistics of the rest stand apart, as `output_without_failed`.
    """
    summary = {}
    for name in FIGURES:
        among = [clip for clip in clips if clip["is_noise"] == (name == "noise_suppression")]
        source = "si_snr" if name == "si_snri" else name
        unscored = Counter(c["unscored"][source] for c in among if source in c["unscored"])
        before, after = ([c[s][name] for c in among if name in c[s]] for s in ("input", "output"))
        failed = sum(clip["failed"] is not None for clip in among)
        is_expected = name in ("energy_kept", "noise_suppression") and among
        if not (is_expected or unscored or any(source in clip["input"] for clip in among)):
            continue
        summary[name] = {
            "input": statistics(before),
            "output": statistics([] if failed else after),
            "unscored": dict(unscored),
            "failed": failed,
        }
        if failed:
            summary[name]["output_without_failed"] = statistics(after)
    return summary


def mean_si_snri(summary: dict[str, Any]) -> float | None:
    return summary["si_snri"]["output"]["mean"] if "si_snri" in summary else None


def summarise_baselines(clips: Sequence[ClipScores], edge: dict[str, Any]) -> dict[str, Any] | None:
    """Each baseline's SI-SNRi, and the model's lead over it, clip by clip."""
    if not (scored := [clip for clip in clips if "baselines" in clip]):
        return None
    has_failed = any(clip["failed"] for clip in clips if not clip["is_noise"])
    paired = [] if has_failed else scored
    baselines = {
        name: {
            "si_snri": statistics([clip["baselines"][name] for clip in scored]),
            "lead": statistics([c["output"]["si_snri"] - c["baselines"][name] for c in paired]),
        }
        for name in BASELINES
    }
    baselines["high_pass"] |= edge
    return baselines


def breakdowns(clips: Sequence[ClipScores]) -> dict[str, dict[str, Any]]:
    """Summaries by input SNR and by noise type, where those are known."""
    noisy = [clip for clip in clips if not clip["is_noise"]]
    by_snr = _grouped(noisy, "snr", lambda snr: _SNR_STEP_DB * math.floor(snr / _SNR_STEP_DB))
    by_noise = _grouped(noisy, "noise_type", str)
    return {
        "by_snr": {f"{low} to {low + _SNR_STEP_DB} dB": group for low, group in by_snr.items()},
        "by_noise": by_noise if len(by_noise) <= _MOST_NOISE_TYPES else {},
    }


def _grouped(clips: list[ClipScores], fact: str, key: Callable[[Any], Any]) -> dict[Any, Any]:
    groups = defaultdict(list)
    for clip in clips:
        if clip[fact] is not None:
            groups[key(clip[fact])].append(clip)
    return {name: summarise(groups[name]) for name in sorted(groups)}


# What the check for harm found in the test clips.

_SHOWN = 3


def summarise_harm(clips: Sequence[ClipScores]) -> dict[str, Any] | None:
    """None if the model has no check."""
    suspects = [Suspect(**clip["suspect"]) for clip in clips if "suspect" in clip]
    if not suspects:
        return None
    flagged = sum(suspect.is_flagged for suspect in suspects)
    verdict = (
        f"In {flagged} of {len(suspects)} noisy test clips, the model removed sound that is "
        "unlike your noise recordings."
    )
    is_many = is_widespread(flagged, len(suspects))
    return {
        "checked": len(suspects),
        "flagged": flagged,
        # It sees only gross failures, so a count of none says nothing.
        "verdict": verdict if flagged else None,
        "warning": f"{verdict} The report plays the clearest. {ADVICE}" if is_many else None,
    }


def most_suspect(clips: Sequence[ClipScores]) -> list[tuple[int, Suspect]]:
    """A few flagged clips' places in the list, and their stretches."""
    usable = (n for n, clip in enumerate(clips) if clip["failed"] in (None, "silent output"))
    found = [(n, Suspect(**clips[n]["suspect"])) for n in usable if "suspect" in clips[n]]
    found = [(n, suspect) for n, suspect in found if suspect.is_flagged]
    return sorted(found, key=lambda item: -item[1].loss)[:_SHOWN]
