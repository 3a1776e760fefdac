"""Where each clip was cut from, for messages, and for the tags of its recording."""

from pathlib import Path
from typing import NamedTuple

from pulse.data.datadir import PAUSES, is_datadir, kept_tags
from pulse.errors import printable
from pulse.io.files import read_json, write_json
from pulse.io.kaldi_tables import read_table

_ORIGINS = "origins.json"


class Origin(NamedTuple):
    recording: str
    #: Its value in wav.scp.
    source: str
    start: float
    end: float
    #: The clip joins the pauses of that stretch, and lacks what lies between them.
    is_pauses: bool
    #: The recording's, if it came with a table of tags.
    tags: list[str]

    def __str__(self) -> str:
        file = printable(self.source.removeprefix("./"))
        return (
            f"{'the pauses of ' * self.is_pauses}{file} from {self.start:.1f} to {self.end:.1f} s"
        )


def write_origins(data: Path, clips: Path, out: Path) -> Path:
    """For one set of `clips`, made from stage 0's `data`. Mixtures have none."""
    kind, table = clips.name.partition("_")[2], clips / "utt2origin"
    # A set that stage 0 lacks was held out of training.
    own = data / (clips.name if is_datadir(data / clips.name) else f"train_{kind}")
    origins = {}
    if table.exists() and is_datadir(own):
        sources = read_table(own / "wav.scp")
        tags = kept_tags(data, own.name)
        is_pauses = kind == "noise" and (data / "train_noise" / PAUSES).exists()
        for clip, value in read_table(table).items():
            key, start, end = value.rsplit(maxsplit=2)
            place = sources.get(key, key), float(start), float(end)
            origins[clip] = Origin(key, *place, is_pauses, tags.get(key, []))
    write_json(out / _ORIGINS, {"clips": origins})
    return out / _ORIGINS


def read_origins(folder: Path) -> dict[str, Origin]:
    """By clip; none in a dump from an earlier release."""
    clips = read_json(path)["clips"] if (path := folder / _ORIGINS).exists() else {}
    return {clip: Origin(*values) for clip, values in clips.items()}
