"""Recordings as recorders, phones and cameras write them."""

import io
import struct
from fractions import Fraction

import av
import numpy as np
import soundfile
from helpers import RATE


def encoded(audio, container, subtype=None, rate=RATE, **options):
    stream = io.BytesIO()
    soundfile.write(stream, audio, rate, subtype, format=container, **options)
    return stream.getvalue()


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def wav(data, bits=16, width=2, channels=1, before=b"", after=b""):
    block = width * channels
    form = chunk(b"fmt ", struct.pack("<HHIIHH", 1, channels, RATE, RATE * block, block, bits))
    return chunk(b"RIFF", b"WAVE" + form + before + chunk(b"data", data) + after)


def pcm16(audio):
    return np.round(audio * 32768).astype("<i2").tobytes()


def filmed(path, audio, codec="aac", rate=RATE, tags=None, tracks=1, video=False, **options):
    """A file that FFmpeg writes, with this many sound tracks."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w", **options) as media:
        media.metadata.update(tags or {})
        work = []
        if video:
            track = media.add_stream("mpeg4", 25, width=16, height=16)
            work.append((track, av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))))
        for _ in range(tracks):
            frame = av.AudioFrame.from_ndarray(audio[None], "flt", "mono")
            frame.rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
            work.append((media.add_stream(codec, rate, layout="mono", bit_rate=48_000), frame))
        for track, frame in work:
            media.mux([*track.encode(frame), *track.encode(None)])
    return path
