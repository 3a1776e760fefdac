"""Train on minutes-long recordings of bird song, with event times as the only supervision."""

import csv
from pathlib import Path

import numpy as np

from benchmarks.common import RATE, read_folder, write_clip
from benchmarks.runs import Run, Workplace

SONGS_A_RECORDING = 15


def lay_songs(
    corpus: Path,
    out: Path,
    split: str = "train",
    seed: int = 0,
    snr_db: tuple[float, float] = (-5, 10),
) -> None:
    """Each song follows a pause of 1 to 10 s, at `snr_db` over the noise beneath it."""
    rng = np.random.default_rng(seed)
    songs = list(read_folder(corpus / "birds" / split).items())
    noises = list(read_folder(corpus / "noise" / split).values())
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
            gain = bed[start:end].std() / song.std() * 10 ** (rng.uniform(*snr_db) / 20)
            bed[start:end] += gain * song
            for event in (e for e in events if Path(e["filename"]).name == song_name):
                onset, offset = (float(event[key]) + start / RATE for key in ("onset", "offset"))
                lines.append(f"{name}\t{onset:.4f}\t{offset:.4f}\t{event['event_label']}\n")
        write_clip(out / "recordings" / name, 0.25 * bed[: end + 5 * RATE])
    (out / "events.tsv").write_text("".join(lines))


def main() -> None:
    place = Workplace(__doc__)
    lay_songs(place.corpus, beds := place.folder / "beds")
    labelled = ("--recordings", beds / "recordings", "--labels", beds / "events.tsv")
    place.carry_out([run := Run("birds", "labelled", data=labelled)])
    print(f"SI-SNRi on the birds test split: {place.si_snri(run):.2f} dB")


if __name__ == "__main__":
    main()
