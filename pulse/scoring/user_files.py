"""Score files that the user names, outside any recipe."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pulse.errors import PulseError
from pulse.io.files import holds, read_json, set_aside
from pulse.progress import progress_bar
from pulse.scoring.clip_scores import ClipScores, score_clip
from pulse.scoring.pairs import Pair
from pulse.scoring.recognition import check_recognition
from pulse.scoring.result_files import RESULT_FILES
from pulse.scoring.tables import results_markdown

logger = logging.getLogger(__name__)
_MAX_RESULTS_BYTES = 1 << 28


def score_pairs(
    pairs: Sequence[Pair], metrics: Sequence[str], out: Path | None, asr: str | None = None
) -> list[ClipScores]:
    """Tell of each clip's problems, and write the results to the folder `out`, if there is one."""
    if asr:
        check_recognition(pairs)
    with progress_bar(iterable=pairs, unit="clip") as bar:
        clips = [score_clip(pair, metrics, asr) for pair in bar]
    for clip in clips:
        for warning in clip.get("warnings", []):
            logger.warning("%s: %s", clip["id"], warning)
        if clip["failed"]:
            logger.error("%s failed: %s", clip["id"], clip["failed"])
    if out:
        # matplotlib is slow to import.
        from pulse.scoring.results import write_results

        make_way(*(out / name for name in RESULT_FILES))
        write_results(out, pairs, clips)
    return clips


def make_way(results: Path, markdown: Path, report: Path) -> None:
    """Earlier results are replaced. Files that only have their names, or were edited, are kept."""
    others = {results, markdown, report}
    with suppress(OSError, PulseError, KeyError, TypeError):
        if results.stat().st_size < _MAX_RESULTS_BYTES:
            text = results_markdown(read_json(results))
            others -= {results, markdown} if holds(markdown, text) else {results}
    with suppress(OSError), report.open("rb") as stream:
        if b"<title>PULSE: " in stream.read(1024):
            others.remove(report)
    for path in sorted(others):
        set_aside(path)
