"""Kaldi data directories: their names, their utterances, and their transcripts and event times."""

import logging
import shutil
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from pulse.errors import PulseError
from pulse.io.digests import digest
from pulse.io.files import read_json, set_aside, write_json, write_text_keeping
from pulse.io.kaldi_tables import Table, read_table, table_text, write_table
from pulse.io.text import parse_number

logger = logging.getLogger(__name__)


# Names that stages share. Planning a stage reads them, so this module imports no numpy.

SPLITS = ("train", "valid", "test")
KINDS = ("noisy", "noise", "clean")
TRAINING_SETS = ("train_noisy", "train_noise", "valid_noisy", "valid_noise")
MIX_LIST = "mix.list"
#: Lines of "recording tag tag ...", in each data directory.
TAGS, NO_TAG = "reco2tags", "<none>"
#: This file marks a data directory of noise as the pauses of the noisy recordings. It holds
#: one of the two words after it: whether PULSE found them, or the user gave them.
PAUSES, FOUND, GIVEN = "pauses", "found\n", "given\n"
PAUSES_LIMITS = (
    "The noise was taken from the recordings' own pauses. So whatever comes and goes is kept, a "
    "passing dog too, and whatever never pauses is removed: a steady signal needs a noise folder."
)


# Utterances, and the tables that list them.


@dataclass(frozen=True)
class Utterance:
    """A stretch of a recording, in seconds. `source` and `reference` are wav.scp values."""

    id: str
    recording: str
    source: str
    start: float = 0.0
    #: None is the end of the recording.
    end: float | None = None
    speaker: str | None = None
    #: The clean signal of the whole recording, on the same time axis.
    reference: str | None = None
    #: The length of the whole recording, once it has been measured.
    recording_seconds: float | None = None

    @property
    def stop(self) -> float:
        stop = self.recording_seconds if self.end is None else self.end
        assert stop is not None, "the recording has not been measured"
        return stop

    @property
    def seconds(self) -> float:
        return self.stop - self.start


Sets = dict[str, list[Utterance]]


def by_recording(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    groups = defaultdict(list)
    for utterance in sorted(utterances, key=lambda u: (u.recording, u.start, u.id)):
        groups[utterance.recording].append(utterance)
    return dict(groups)


def is_datadir(path: Path) -> bool:
    return (path / "wav.scp").is_file()


def read_datadir(folder: Path, problems: list[str] | None = None) -> list[Utterance]:
    """The utterances, sorted. Bad lines raise, or go to `problems` if that is given."""
    found: list[str] = []

    def optional(name: str) -> Table:
        path = folder / name
        return read_table(path, found, sources) if path.exists() else Table(path)

    sources = read_table(folder / "wav.scp", found)
    found += [
        f"{path}: would not be read; name it {name}"
        for path in folder.iterdir()
        if (name := path.name.lower()) in ("segments", "spk1.scp", "utt2spk")
        if not (folder / name).exists()
    ]
    references, speakers, durations = map(optional, ("spk1.scp", "utt2spk", "reco2dur"))
    spans: dict[str, tuple[str, float, float | None]] = {key: (key, 0.0, None) for key in sources}
    if (folder / "segments").exists():
        spans = _read_segments(optional("segments"), sources, found)
    if references:
        found += [
            f"{references.path}: no reference for the recording '{recording}'; add it"
            for recording in sorted({span[0] for span in spans.values()} - set(references))
        ]
    if not spans:
        found.append(f"{folder}: its tables list no audio; fill in wav.scp and any segments")
    if problems is not None:
        problems += found
    elif found:
        raise PulseError(found[0])
    return [
        Utterance(
            key,
            recording,
            sources[recording],
            start,
            end,
            speakers.get(key),
            references.get(recording),
            parse_number(durations.get(recording, "")),
        )
        for key, (recording, start, end) in sorted(spans.items())
    ]


def _read_segments(
    segments: Table, sources: Table, problems: list[str]
) -> dict[str, tuple[str, float, float | None]]:
    spans: dict[str, tuple[str, float, float | None]] = {}
    for key, value in segments.items():
        recording, *times = value.split()
        start, end = map(parse_number, times) if len(times) == 2 else (None, None)
        where = segments.where(key)
        if len(times) == 3:
            problems.append(
                f"{where}: a fifth field, the channel, is not read; remove it, and give each "
                "channel its own line of wav.scp, as 'sox FILE -t wav - remix 1 |'"
            )
        elif start is None or end is None:
            problems.append(f"{where}: write 'utterance recording start end', in seconds")
        elif recording not in sources:
            problems.append(f"{where}: no recording '{recording}' in wav.scp; add it there")
        elif start < 0 or (end <= start and end != -1):
            problems.append(f"{where}: a segment from {start:g} to {end:g} s; correct the times")
        else:
            spans[key] = (recording, start, None if end == -1 else end)
    return spans


def write_datadir(folder: Path, utterances: Sequence[Utterance]) -> None:
    """Tables that are there already, and differ, are set aside."""
    tables: dict[str, dict[str, object]] = {
        "wav.scp": {u.recording: u.source for u in utterances},
        "spk1.scp": {u.recording: u.reference for u in utterances if u.reference},
        **_speaker_tables(utterances),
    }
    if any(u.id != u.recording or u.start or u.end is not None for u in utterances):
        tables["segments"] = {
            u.id: f"{u.recording} {u.start:.7f} {-1 if u.end is None else f'{u.end:.7f}'}"
            for u in utterances
        }
        # Lhotse's import wants a transcript for each segment.
        tables["text"] = {u.id: "<unk>" for u in utterances}
    if all(u.recording_seconds is not None for u in utterances):
        tables["reco2dur"] = {u.recording: f"{u.recording_seconds:.7f}" for u in utterances}
        tables["utt2dur"] = {u.id: f"{u.seconds:.7f}" for u in utterances}
    for name in (
        "wav.scp",
        "spk1.scp",
        "utt2spk",
        "spk2utt",
        "segments",
        "text",
        "reco2dur",
        "utt2dur",
    ):
        if tables.get(name):
            write_text_keeping(folder / name, table_text(tables[name]))
        else:
            set_aside(folder / name)


def _speaker_tables(utterances: Sequence[Utterance]) -> dict[str, dict[str, object]]:
    pairs = sorted((u.id, u.speaker or u.id) for u in utterances)
    # Kaldi needs one order to sort both columns, which ids such as 1_2 and 13_1 defeat.
    if any(first[1] > second[1] for first, second in pairwise(pairs)):
        pairs = [(key, key) for key, _ in pairs]
    spoken = defaultdict(list)
    for key, speaker in pairs:
        spoken[speaker].append(key)
    return {
        "utt2spk": dict(pairs),
        "spk2utt": {speaker: " ".join(keys) for speaker, keys in spoken.items()},
    }


def scp_value(path: Path, links: Path | None = None) -> str:
    """How a table names a file. One that no table can hold gets a link in `links`."""
    text = str(path) if path.is_absolute() else f"./{path}"
    if text.isprintable() and not text.endswith((" ", "|")):
        return text
    if links is None:
        if text.endswith("|"):
            raise PulseError(f"{path}: Kaldi would run a name that ends in '|'; rename the file")
        return text
    link = links / digest(text)
    links.mkdir(parents=True, exist_ok=True)
    link.unlink(missing_ok=True)
    try:
        link.symlink_to(path.absolute())
    except OSError:  # Windows allows links only to some users.
        shutil.copy2(path, link)
    return str(link)


# Transcripts and event times, which only stage 5 reads.
#
# They lie beside stage 0's data directories and are no part of their key, so correcting one
# scores again and trains nothing again.

Span = tuple[float, float]
_FOLDER, _EVENTS = "annotations", "events.json"


def read_text(place: Path) -> dict[str, str]:
    """The Kaldi `text` in a folder or beside a wav.scp, less placeholders and empty lines."""
    table = (place.parent if place.suffix == ".scp" else place) / "text"
    if not table.is_file():
        return {}
    # Training needs no transcripts, so a bad table must not stop it.
    try:
        return {key: words for key, words in read_table(table, []).items() if words != "<unk>"}
    except PulseError as error:
        logger.warning("passed over %s", error)
        return {}


def stage_text(staging: Path, name: str, text: Mapping[str, str]) -> None:
    """For a set whose data directory is still to be written."""
    write_table(staging / _FOLDER / name / "text", text)


def stage_events(staging: Path, events: Mapping[str, Sequence[Span]], target: str = "") -> None:
    write_json(staging / _EVENTS, {"events": events, "target": target})


def keep_annotations(staging: Path, data: Path) -> None:
    shutil.rmtree(data / _FOLDER, ignore_errors=True)
    for folder in staging.rglob("*_noisy"):
        if text := read_text(folder):
            write_table(data / _FOLDER / folder.name / "text", text)
    for table in staging.glob(f"*/{TAGS}"):
        write_table(data / _FOLDER / table.parent.name / TAGS, read_table(table))
    if (staging / _EVENTS).exists():
        write_json(data / _FOLDER / _EVENTS, read_json(staging / _EVENTS))


def kept_text(data: Path, name: str) -> dict[str, str]:
    return read_text(data / _FOLDER / name)


def kept_tags(data: Path, name: str) -> dict[str, list[str]]:
    table = read_table(path) if (path := data / _FOLDER / name / TAGS).exists() else {}
    return {key: [] if value == NO_TAG else value.split() for key, value in table.items()}


def kept_target(data: Path) -> str:
    """The classes that were asked for, if any."""
    return read_json(path).get("target", "") if (path := data / _FOLDER / _EVENTS).exists() else ""


def kept_events(data: Path) -> dict[str, list[Span]]:
    """The labelled events of each recording."""
    path = data / _FOLDER / _EVENTS
    events = read_json(path)["events"] if path.exists() else {}
    return {key: [(start, end) for start, end in spans] for key, spans in events.items()}
