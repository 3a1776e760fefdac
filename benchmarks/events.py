"""Events in real field recordings, learnt from their tags, beside an energy detector.

DATA has {train,valid,test}/{audio/,tags.csv,events.tsv}, as made from NIPS4Bplus (Morfi et al.
2019). Every labelled call counts, unsure ones too, and none are joined. Finished runs are not
repeated.
"""

import argparse
import csv
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import yaml
from scipy.ndimage import uniform_filter

import pulse
from benchmarks.common import machine, show
from pulse.bin.main import dispatch
from pulse.config.settings import StftSettings
from pulse.dsp.stft import stft
from pulse.inference.model import Model
from pulse.labels import read_labels
from pulse.scoring.event_scores import Matching, Span, joined, score_events
from pulse.scoring.event_table import read_event_table

ANY = "any"
Spans = Mapping[str, Sequence[Span]]
_STFT = StftSettings(512, 256, "hann")
#: The energy detector's band in Hz, its threshold in dB, and the gap that it closes in seconds.
_GRID = list(product((0, 1000, 2500), (5000, 12_000), (3, 4, 5, 6, 8, 11), (0.01, 0.03)))
_SHORTEST, _APART = 0.015, 1000


@dataclass(frozen=True)
class Split:
    folder: Path

    @property
    def audio(self) -> Path:
        return self.folder / "audio"

    def calls(self, target: str) -> Spans:
        return {
            str(name): [(e.start, e.end) for e in events if target in (ANY, e.label)]
            for name, events in read_labels(self.folder / "events.tsv").events.items()
        }


def figures(labelled: Spans, found: Spans) -> tuple[float, float, str]:
    """Call F1, frame F1, and how many of the files with no call have an event."""
    # As one long recording, which is quicker to score.
    labels, events = (
        [
            (n * _APART + a, n * _APART + b)
            for n, f in enumerate(labelled)
            for a, b in own.get(f, [])
        ]
        for own in (labelled, found)
    )
    scores = score_events([(labels, [(*span, 1) for span in events])], Matching(gap=0), 0)
    marked = [bool(found.get(name)) for name, calls in labelled.items() if not calls]
    return scores["overlap"]["f1"], scores["frames"]["f1"], f"{sum(marked)} of {len(marked)}"


def detected(model: Path, split: Split, table: Path) -> Spans:
    dispatch("detect", [f"--model={model}", str(split.audio), str(table)])
    return {name: [(b[0], b[1]) for b in boxes] for name, boxes in read_event_table(table).items()}


@cache
def _levels(path: Path) -> tuple[dict[tuple[int, int], np.ndarray], float]:
    """Each band's level in dB, with every bin's median as 0; and the seconds of a frame."""
    audio, rate = soundfile.read(path, dtype="float32")
    power, hertz = np.abs(stft(audio, _STFT)) ** 2, np.fft.rfftfreq(_STFT.n_fft, 1 / rate)
    power /= np.median(power, 0) + 1e-20
    levels = {
        (low, high): 10 * np.log10(power[:, (low <= hertz) & (hertz < high)].mean(1) + 1e-20)
        for low, high in {row[:2] for row in _GRID}
    }
    return levels, _STFT.hop_length / rate


def by_energy(split: Split, low: int, high: int, threshold: float, gap: float) -> Spans:
    found = {}
    for path in split.audio.iterdir():
        levels, hop = _levels(path)
        edges = np.flatnonzero(np.diff(levels[low, high] > threshold, prepend=False, append=False))
        spans = joined(map(tuple, ((edges.reshape(-1, 2) - 0.5) * hop).tolist()), gap)
        found[path.name] = [(start, end) for start, end in spans if end - start >= _SHORTEST]
    return found


def tuned_energy(valid: Split, target: str) -> tuple[int, int, float, float]:
    calls = valid.calls(target)
    return max(_GRID, key=lambda row: sum(figures(calls, by_energy(valid, *row))[:2]))


def lost_calls(model: Path, split: Split, enhanced: Path) -> Iterator[tuple[str, Span, bool]]:
    """Each call that stands out, and whether the bins in which it does so lose 10 dB."""
    own = Model.load(model)
    for name, calls in split.calls(ANY).items():
        files = (
            soundfile.read(folder / name, dtype="float32") for folder in (split.audio, enhanced)
        )
        (before, rate), (after, _) = ((np.abs(stft(x, own.stft)) ** 2, rate) for x, rate in files)
        # Smoothed, so that noise does not stand out by chance.
        stands_out = uniform_filter(before / (np.median(before, 0) + 1e-20), (3, 5)) > 8
        for call in calls:
            first, last = (round(time * rate / own.stft.hop_length) for time in call)
            if (bins := stands_out[first : last + 1]).sum() >= 3:
                input_power, output_power = (
                    x[first : last + 1][bins].sum() for x in (before, after)
                )
                yield name, call, output_power < input_power / 10


def removed_list(model: Path, split: Split, out: Path) -> str:
    table = out.with_suffix(".csv")
    dispatch("enhance", [f"--model={model}", str(split.audio), str(out), f"--removed={table}"])
    with table.open(encoding="utf-8-sig") as file:
        rows = [
            (Path(r["file"]).name, float(r["start"]), float(r["end"])) for r in csv.DictReader(file)
        ]
    calls = list(lost_calls(model, split, out))
    lost = [(name, call) for name, call, is_lost in calls if is_lost]
    named = sum(
        any(f == name and a < end and b > start for f, a, b in rows) for name, (start, end) in lost
    )
    seconds = sum(soundfile.info(path).duration for path in split.audio.iterdir())
    share = sum(end - start for _, start, end in rows) / seconds
    return (
        f"Of {len(calls)} calls that stand out, {len(lost)} lose 10 dB. The list overlaps {named} "
        f"of them; its {len(rows)} rows cover {share:.1%} of the time."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path, help="folder for the experiments and the tables")
    parser.add_argument("--targets", nargs="+", default=[ANY, "Sylcan", "Turmer"])
    parser.add_argument("--models", nargs="+", type=Path, help="trained ones, one for each target")
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--settings", type=yaml.safe_load, default={}, help="as '{steps: 1000}'")
    options = parser.parse_args()
    train, valid, split = (Split(options.data / name) for name in ("train", "valid", options.split))
    work, rows, notes = options.work.absolute(), [], []
    models = options.models or [work / "exp" / target / "model.pt" for target in options.targets]
    for target, model in zip(options.targets, models, strict=True):
        if not options.models:
            data: dict[str, Any] = {"recordings": train.audio, "labels": train.folder / "tags.csv"}
            data |= {} if target == ANY else {"target": target}
            pulse.train(exp=model.parent, root=work, **data, **options.settings)
        energy = tuned_energy(valid, target)
        for detector, found in {
            "PULSE": detected(model, split, work / f"{target}-{options.split}.csv"),
            "energy: {} to {} Hz, {} dB, gap {} s".format(*energy): by_energy(split, *energy),
        }.items():
            calls, frames, marked = figures(split.calls(target), found)
            rows.append([target, detector, f"{calls:.2f}", f"{frames:.2f}", marked])
        if target == ANY:
            notes.append(removed_list(model, split, work / f"removed-{options.split}"))
    print(machine())
    show(("target", "detector", "call F1", "frame F1", "files without it, with an event"), rows)
    print(*notes, sep="\n")


if __name__ == "__main__":
    main()
