"""Decode with FFmpeg's libraries, through PyAV: what libsndfile cannot read, or not to its end."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import av
import numpy as np

from pulse.audio.containers import after_id3
from pulse.audio.headers import CUT_SHORT
from pulse.audio.sources import ByteRange

# Playlists are left out, since they make FFmpeg open other files and addresses.
_FORMATS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dss,dts,dv,eac3,flac,flv,loas,matroska,mov,mp3,mpc,"
    "mpc8,mpeg,mpegts,mxf,nistsphere,ogg,rm,shn,tak,tta,w64,wav,wv"
)
_DAMAGED = "parts of it are damaged or missing, so later sounds may come early"
_GAPS = "parts of it are damaged or missing, and silence stands in for them"
_JITTER_SECONDS, _LONGEST_GAP_SECONDS = 0.1, 600
_MP3_FRAME = 1152


class Undecodable(Exception):
    """The message says why."""


@contextmanager
def _opened(file: ByteRange) -> Iterator[Any]:
    options = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
    try:
        with av.open(ByteRange(file), "r", options=options, metadata_errors="replace") as media:
            yield media
    except av.FFmpegError as error:
        raise Undecodable(error.strerror) from error


def has_sound(file: ByteRange) -> bool:
    with _opened(file) as media:
        return bool(media.streams.audio)


def read_tags(file: ByteRange) -> dict[str, str]:
    with suppress(Undecodable), _opened(file) as media:
        tracks = [track.metadata for track in media.streams.audio[:1]]
        return {key: value for tags in (*tracks, media.metadata) for key, value in tags.items()}
    return {}


def channel_names(file: ByteRange) -> list[str]:
    with suppress(Undecodable), _opened(file) as media:
        for track in media.streams.audio:
            if track.codec_context:
                return [channel.name for channel in track.layout.channels]
    return []


def lasts(file: ByteRange, frames: int, rate: int) -> bool:
    """Whether a compressed file's packets add up to this length. Nothing is decoded."""
    with suppress(Undecodable), _opened(file) as media:
        for track in media.streams.audio[:1]:
            ticks = sum(packet.duration or 0 for packet in media.demux(track))
            extra = round(ticks * track.time_base * rate) - frames
            if media.format.name == "ogg":
                return abs(extra) <= _JITTER_SECONDS * rate
            # The padding that such an MP3 declares is no part of its length.
            return 0 <= extra <= (3 * _MP3_FRAME if _has_length_frame(file) else 0)
    return False


def _has_length_frame(file: ByteRange) -> bool:
    return any(mark in file.at(after_id3(file), 48) for mark in (b"Xing", b"Info", b"VBRI"))


class Decoder:
    """Converts all that it decodes to the rate and channels given, or else to the first it sees."""

    def __init__(self, rate: int = 0, channels: int = 0) -> None:
        self.rate, self.channels = rate, channels
        #: libsndfile's name for samples that would hold the source's.
        self.subtype = "PCM_16"
        self.faults: list[str] = []

    def blocks(self, file: ByteRange) -> Iterator[np.ndarray]:
        """Float32 samples, shaped (frames, channels)."""
        with _opened(file) as media:
            if not (tracks := media.streams.audio):
                raise Undecodable("it has no sound track")
            track = next((t for t in tracks if t.codec_context), None)
            if track is None:
                raise Undecodable("its codec is unknown")
            if len(tracks) > 1:
                self.faults.append(f"it has {len(tracks)} sound tracks, and only the first is used")
            frames = 0
            for block in self._converted(self._frames(media, track), track.name == "opus"):
                frames += len(block)
                yield block
            if not frames:
                raise Undecodable("none of it can be decoded")
            # Other formats' lengths are estimates.
            is_exact = media.format.name.startswith(("mov", "flac", "wv"))
            if (is_exact or _has_length_frame(file)) and track.duration:
                missing = track.duration * track.time_base - frames / self.rate
                if missing > (_JITTER_SECONDS if is_exact else 2 * _MP3_FRAME / self.rate):
                    self.faults.append(CUT_SHORT)

    def _frames(self, media: Any, track: Any) -> Iterator[tuple[float, Any]]:
        """Each frame, after the seconds that are missing before it."""
        due, failed = None, False
        if is_exact := media.format.name == "flac":
            track.codec_context.options = {"err_detect": "crccheck+explode"}
        try:
            for packet in media.demux(track):
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    # Between joined files lie their tags, which are no loss.
                    failed |= not any(tag in bytes(packet) for tag in (b"ID3", b"TAG"))
                    continue
                for frame in frames:
                    time = due if frame.time is None else frame.time
                    gap = 0.0 if due is None else time - due
                    least = 0.002 if failed or is_exact else _JITTER_SECONDS
                    is_gap = least < gap < _LONGEST_GAP_SECONDS
                    # These formats have no clock to tell how much is missing.
                    if failed and media.format.name in ("mp3", "aac"):
                        self.faults.append(_DAMAGED)
                    elif is_gap:
                        self.faults.append(_GAPS)
                    yield gap * is_gap, frame
                    due = None if time is None else time + frame.samples / frame.rate
                    failed = False
        except av.FFmpegError:
            failed = True
        if failed:
            self.faults.append(CUT_SHORT)

    def _converted(
        self, frames: Iterator[tuple[float, Any]], is_opus: bool
    ) -> Iterator[np.ndarray]:
        form, resampler = None, None
        for gap, frame in frames:
            channels = frame.layout.nb_channels
            self.rate, self.channels = self.rate or frame.rate, self.channels or channels
            if frame.format.name.startswith("s32"):
                self.subtype = "PCM_24"
            if form != (frame.rate, channels, frame.format.name):
                yield from self._resampled(resampler, None)
                form = frame.rate, channels, frame.format.name
                layout = frame.layout if channels == self.channels else f"{self.channels}c"
                resampler = av.AudioResampler("flt", layout, self.rate)
                # Opus decodes to 48 kHz, whatever the rate that it was recorded at.
                if channels != self.channels or (frame.rate != self.rate and not is_opus):
                    self.faults.append(
                        f"a part at {frame.rate} Hz with {channels} channels is converted to "
                        f"{self.rate} Hz with {self.channels}, as at its start"
                    )
            for start in range(0, silence := round(gap * self.rate), self.rate):
                yield np.zeros((min(self.rate, silence - start), self.channels), np.float32)
            frame.pts = None
            yield from self._resampled(resampler, frame)
        yield from self._resampled(resampler, None)

    def _resampled(self, resampler: Any, frame: Any) -> Iterator[np.ndarray]:
        for result in resampler.resample(frame) if resampler else ():
            values = np.frombuffer(result.planes[0], np.float32, result.samples * self.channels)
            yield values.reshape(-1, self.channels)
