"""Train on minutes-long recordings of bird song, with event times as the only supervision."""

import argparse
import csv
from pathlib import Path

import numpy as np

from benchmarks.common import RATE, Recipe, read_folder, tested_on, write_clip

SONGS_A_RECORDING = 15


def lay_songs(corpus: Path, out: Path) -> None:
    """Each song follows a pause of 1 to 10 s, at -5 to 10 dB over the noise beneath it."""
    rng = np.random.default_rng(0)
    songs = list(read_folder(corpus / "birds/train").items())
    noises = list(read_folder(corpus / "noise/train").values())
    with (corpus / "birds/events.tsv").open() as file:
        events = list(csv.DictReader(file, delimiter="\t"))
    lines = ["filename\tonset\toffset\tevent_label\n"]
    for first in range(0, len(songs), SONGS_A_RECORDING):
        group, name = songs[first : first + SONGS_A_RECORDING], f"bed{first}.wav"
        bed = np.concatenate([noises[n] for n in rng.permutation(len(noises))])
        end = 0
        for song_name, song in group:
            start = end + int(rng.uniform(1, 10) * RATE)
            end = start + len(song)
            gain = bed[start:end].std() / song.std() * 10 ** (rng.uniform(-5, 10) / 20)
            bed[start:end] += gain * song
            for event in (e for e in events if Path(e["filename"]).name == song_name):
                onset, offset = (float(event[key]) + start / RATE for key in ("onset", "offset"))
                lines.append(f"{name}\t{onset:.4f}\t{offset:.4f}\t{event['event_label']}\n")
        write_clip(out / "recordings" / name, 0.25 * bed[: end + 5 * RATE])
    (out / "events.tsv").write_text("".join(lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="folder with birds/ and noise/")
    parser.add_argument("work", type=Path, help="the folder that benchmarks.quality has filled")
    options = parser.parse_args()
    beds, recipe = options.work / "beds", Recipe(options.work / "recipe")
    lay_songs(options.corpus, beds)
    labelled = ("--recordings", beds / "recordings", "--labels", beds / "events.tsv")
    recipe.run("labelled", *labelled, *tested_on(options.work / "birds"))
    print(f"SI-SNRi on the birds test split: {recipe.si_snri('labelled'):.2f} dB")


if __name__ == "__main__":
    main()
