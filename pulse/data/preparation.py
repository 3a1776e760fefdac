"""From the data options of a recipe to the sets that stage 0 writes."""

import logging
from collections.abc import Mapping
from pathlib import Path

from pulse.data.datadir import SPLITS, Sets, Utterance
from pulse.data.events import EventOptions, FileLabels, Span, segments_from_events
from pulse.data.recordings import read_input, with_references
from pulse.errors import PulseError, some

logger = logging.getLogger(__name__)


def option_name(split: str, kind: str) -> str:
    return f"--{kind}" if split == "train" else f"--{split}-{kind}"


def gather_sets(
    paths: Mapping[str, Path],
    labelled: tuple[Path, Path | None] | None,
    events: EventOptions,
    links: Path,
    noise_labels: Path | None = None,
    targets: dict[str, list[Span]] | None = None,
    whole: FileLabels | None = None,
    is_test_set: bool = False,
) -> Sets:
    """`paths` is keyed by set, as in `test_noisy`; `labelled` is (recordings, labels).

    `targets` and `whole` are as for `segments_from_events`. `is_test_set` needs no training data.
    """
    for path in [*paths.values(), *filter(None, labelled or ())]:
        if Path.cwd().is_relative_to(path.resolve()):
            raise PulseError(f"{path}: holds the recipe itself; move the recipe out of the corpus")
    sets = {name: read_input(p, links=links) for name, p in paths.items() if "clean" not in name}
    if labelled:
        if "train_noisy" in sets:
            raise PulseError("--noisy and --recordings are two ways in; choose one")
        whole = whole or FileLabels()
        noisy, gaps = segments_from_events(*labelled, events, links, targets, whole)
        _add_labelled(sets, noisy, gaps, whole, labelled, events)
    if noise_labels:
        if "train_noisy" not in paths or "train_noise" in paths:
            raise PulseError("--noise-labels marks the noise in --noisy, in place of --noise")
        # Listing plain folders does not wait for numpy.
        from pulse.data.noise_labels import read_noise_labels

        sets["train_noise"] = read_noise_labels(noise_labels, sets["train_noisy"])
    if is_test_set:
        if "test_noisy" not in paths and not {"test_clean", "test_noise"} <= set(paths):
            raise PulseError("give --test-noisy, or --test-clean and --test-noise to be mixed")
    elif "train_noisy" not in sets and not ("train_clean" in paths and "train_noise" in sets):
        raise PulseError(
            "no data to learn from; give --noisy, with --noise if you have it, or --recordings "
            "and --labels, or --clean and --noise"
        )
    for split in SPLITS:
        _add_clean(sets, split, paths.get(f"{split}_clean"), links)
    if not labelled and "train_noise" in paths:
        _warn_of_shared_files(sets)
    return sets


def _add_labelled(
    sets: Sets,
    noisy: list[Utterance],
    gaps: list[Utterance],
    whole: FileLabels,
    labelled: tuple[Path, Path | None],
    options: EventOptions,
) -> None:
    labels = labelled[1] or labelled[0]
    extra = sets.get("train_noise", [])
    if clash := sorted({u.recording for u in gaps} & {u.recording for u in extra}):
        raise PulseError(f"--noise and --recordings both hold {some(clash)}; rename one")
    if not gaps and not extra:
        if not all(u.recording in whole.tags for u in noisy):
            raise PulseError(
                f"{labels}: the events leave no gap that is long enough to learn the noise "
                "from; lower --margin, choose classes with --target, or add --noise"
            )
        cure = "" if options.targets else "choose classes with --target, "
        cure = cure if labelled[1] else f"give --labels, {cure}"
        raise PulseError(
            f"{labels}: every file has a tag that is or may be wanted, so none is noise; {cure}"
            "add --noise, or give the files as --noisy, whose pauses then serve"
        )
    for split in SPLITS:
        parts = [
            [u for u in part if whole.splits.get(u.recording, "train") == split]
            for part in (noisy, gaps)
        ]
        counts = [len({u.recording for u in part}) for part in parts]
        if split == "train":
            sets["train_noisy"], sets["train_noise"] = parts[0], parts[1] + extra
        elif any(parts):
            is_used = parts[0] and f"{split}_noisy" not in sets
            logger.info(
                "Held out %s: %d recordings with the sound, and %d with noise",
                *(f"as the {split} set" if is_used else f"of training, as '{split}'", *counts),
            )
            for kind, part in zip(("noisy", "noise"), parts, strict=True):
                if is_used and part:
                    sets.setdefault(f"{split}_{kind}", part)
            if not parts[0]:
                logger.warning("%s: no %s recording has the sound, so none is used", labels, split)
    if not (sets["train_noisy"] and sets["train_noise"]):
        raise PulseError(
            f"{labels}: all the {'noise' if sets['train_noisy'] else 'noisy audio'} is held out; "
            "choose other recordings with --held-out, or pass '--held-out none'"
        )


def _add_clean(sets: Sets, split: str, clean: Path | None, links: Path) -> None:
    if clean is None:
        return
    if noisy := sets.get(f"{split}_noisy"):
        sets[f"{split}_noisy"] = with_references(noisy, clean, links)
    elif "train_noisy" in sets:
        raise PulseError(
            f"{option_name(split, 'clean')} needs {option_name(split, 'noisy')}; add it"
        )
    else:
        sets[f"{split}_clean"] = read_input(clean, links=links)


def _warn_of_shared_files(sets: Sets) -> None:
    noise = {(u.source, u.start) for u in sets["train_noise"]}
    if shared := [u.source for u in sets.get("train_noisy", []) if (u.source, u.start) in noise]:
        logger.warning("--noisy and --noise both hold %s; keep the two apart", some(shared))
