"""What the check for harm found in the test clips."""

from collections.abc import Sequence
from typing import Any

from pulse.inference.harm import ADVICE, Suspect, is_widespread
from pulse.scoring.clip_scores import ClipScores

_SHOWN = 3


def summarise_harm(clips: Sequence[ClipScores]) -> dict[str, Any] | None:
    """None if the model has no check."""
    suspects = [Suspect(**clip["suspect"]) for clip in clips if "suspect" in clip]
    if not suspects:
        return None
    flagged = sum(suspect.is_plain for suspect in suspects)
    verdict = (
        f"In {flagged} of {len(suspects)} noisy test clips, the model removed sound that is "
        "unlike your noise recordings."
    )
    is_many = is_widespread(flagged, len(suspects))
    return {
        "checked": len(suspects),
        "flagged": flagged,
        "verdict": verdict + " An unusual noise explains so few." * (flagged and not is_many),
        "warning": f"{verdict} The report plays the plainest. {ADVICE}" if is_many else None,
    }


def most_suspect(clips: Sequence[ClipScores]) -> list[tuple[int, Suspect]]:
    """A few clips' places in the list, and their stretches."""
    usable = (n for n, clip in enumerate(clips) if clip["failed"] in (None, "silent output"))
    found = [(n, Suspect(**clips[n]["suspect"])) for n in usable if "suspect" in clips[n]]
    return sorted(found, key=lambda item: -item[1].loss)[:_SHOWN]
