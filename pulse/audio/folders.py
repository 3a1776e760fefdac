"""Find files in a folder tree, and give them ids that are safe everywhere."""

import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from pulse.audio.sources import ByteRange
from pulse.errors import PulseError, some
from pulse.io.digests import digest

logger = logging.getLogger(__name__)

# The last row cannot be decoded; it is listed so that such files are reported, not missed.
AUDIO_SUFFIXES = frozenset(
    ".wav .wave .bwf .rf64 .w64 .flac .ogg .oga .opus .mp3 .aif .aiff .aifc .sph .nist .au .caf"
    " .m4a .m4b .aac .wma .wv .amr .awb .3ga .mka .weba .mp2 .ac3 .ape .tta .shn .dsf .dss"
    " .wac".split()
)
#: These count as recordings unless they prove to have no sound track.
VIDEO_SUFFIXES = frozenset(
    ".mp4 .m4v .mov .3gp .3gpp .3g2 .mkv .webm .avi .wmv .asf .mts .m2ts .mpg .mpeg .flv .ogv"
    " .mxf".split()
)
_OPAQUE_SUFFIXES = (".raw", ".pcm", ".w4v", ".sud", ".ds2", ".aup3")
_AUDIO_MAGIC = re.compile(rb"RF64|fLaC|NIST_1A|caff|\.snd|#!AMR|.{8}(WAVE|AIFF|AIFC)", re.DOTALL)
# Ogg, MP3, AAC, AC-3, Wave64, WavPack, Matroska, ASF, MP4, AVI and MPEG streams.
_MEDIA_MAGIC = re.compile(
    rb"OggS|ID3|\xff[\xe2-\xfd]|\x0b\x77|riff|wvpk|\x1aE\xdf\xa3|0&\xb2u|.{4}(ftyp|moov)|.{8}AVI "
    rb"|\0\0\x01\xba|(.{4})?G\x40.{186,190}G",
    re.DOTALL,
)
_SYSTEM_FOLDERS = ("__MACOSX", "$RECYCLE.BIN", "System Volume Information", "@eaDir")
_MAX_ID_BYTES = 160


def walk(folder: Path, hidden: list[Path] | None = None) -> Iterator[Path]:
    """Every visible file below `folder`, in a fixed order, following links once.

    The hidden files and folders are added to `hidden`.
    """
    if not folder.is_dir():
        raise PulseError(f"{folder}: no such folder")

    def refuse(error: OSError) -> None:
        raise PulseError(f"{error.filename}: cannot be listed: {error.strerror}")

    visited = set()
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        if hidden is not None:
            hidden += (Path(parent, name) for name in sorted(folders + files) if name[0] == ".")
        folders[:] = sorted(f for f in folders if f[0] != "." and f not in _SYSTEM_FOLDERS)
        yield from (Path(parent, name) for name in sorted(files) if name[0] != ".")


def has_media_suffix(name: str) -> bool:
    suffix = name[name.rfind(".") :].lower()
    return suffix in AUDIO_SUFFIXES or suffix in VIDEO_SUFFIXES


def is_audio(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in AUDIO_SUFFIXES:
        return True
    # A name that ends in a tilde is a backup's.
    if not path.is_file() or not os.access(path, os.R_OK) or suffix.endswith("~"):
        return suffix in VIDEO_SUFFIXES
    with path.open("rb") as stream:
        head = stream.read(256)
        if _AUDIO_MAGIC.match(head):
            return True
        if suffix not in VIDEO_SUFFIXES and not _MEDIA_MAGIC.match(head):
            return False
        from pulse.audio.ffmpeg import Undecodable, has_sound

        try:
            return has_sound(ByteRange(stream))
        except Undecodable:
            return suffix in VIDEO_SUFFIXES


def _seems_to_hold_sound(path: Path) -> bool:
    """macOS keeps a file's attributes in one of its name with `._` in front."""
    names = chain([path.name], (name for _, _, files in os.walk(path) for name in files))
    return any(has_media_suffix(name) and not name.startswith("._") for name in names)


def find_audio(folder: Path) -> dict[str, Path]:
    """The recordings below `folder` by id. An id comes from the path, less its extension."""
    recordings: list[Path] = []
    others: list[Path] = []
    hidden: list[Path] = []
    for path in walk(folder, hidden):
        (recordings if is_audio(path) else others).append(path)
    if opaque := [path.name for path in others if path.suffix.lower() in _OPAQUE_SUFFIXES]:
        logger.warning("%s: may hold sound, but must be exported as WAV: %s", folder, some(opaque))
    if sounds := [path.name for path in hidden if _seems_to_hold_sound(path)]:
        logger.warning("%s: passed over, as hidden: %s", folder, some(sounds))
    if not recordings:
        raise PulseError(f"{folder}: no audio files here or in its subfolders; check the path")
    if others:
        logger.info("%s: passed over, as not audio: %s", folder, some([p.name for p in others]))
    return recording_ids(recordings, folder)


def recording_ids(recordings: list[Path], folder: Path) -> dict[str, Path]:
    names = [path.relative_to(folder) for path in recordings]
    stems = [name.with_suffix("").as_posix() for name in names]
    counts = Counter(stems)
    unique = [s if counts[s] == 1 else n.as_posix() for s, n in zip(stems, names, strict=True)]
    ids = safe_ids(unique)
    return {ids[name]: path for name, path in zip(unique, recordings, strict=True)}


def safe_ids(names: Iterable[str]) -> dict[str, str]:
    """Map each name to its own id, fit to be a Kaldi key and a file name."""
    plain = {name: _plain(name) for name in names}
    counts = Counter(text.casefold() for text in plain.values())
    return {
        name: text if counts[text.casefold()] == 1 else f"{text}-{digest(name)[:6]}"
        for name, text in plain.items()
    }


def _plain(name: str) -> str:
    name = unicodedata.normalize("NFC", name).replace("/", "-")
    text = "".join(c if c in "-." or unicodedata.category(c)[0] in "LMN" else "_" for c in name)
    return re.sub(r"^[-.]|^$", "_", text.encode()[-_MAX_ID_BYTES:].decode(errors="ignore"))
