"""Which loudspeaker, or which ambisonic component, each channel of a recording is for."""

import struct
from dataclasses import dataclass

# The bits of WAV's channel mask, by FFmpeg's names.
_NAMES = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()
_EXTENSIBLE = b"\xfe\xff"
# A format's GUID is its codec, in two bytes, and then one of these.
_PLAIN = bytes.fromhex("000000001000800000aa00389b71")
_AMBISONIC = bytes.fromhex("00002107d3118644c8c1ca000000")
# What players assume of mono and stereo. Python's `wave` refuses a header that states it.
_USUAL_MASKS = {1: (0, 4), 2: (0, 3)}


@dataclass(frozen=True)
class Speakers:
    mask: int
    is_ambisonic: bool = False

    def fits(self, audio_format: str) -> bool:
        return audio_format in ("WAV", "RF64") or (audio_format == "FLAC" and not self.is_ambisonic)

    def stated_in(self, form: bytes) -> bytes:
        """A `fmt ` chunk, made extensible."""
        codec = form[24:26] if form.startswith(_EXTENSIBLE) else form[:2]
        extension = struct.pack("<H2sI", 22, form[14:16], self.mask)
        guid = codec + (_AMBISONIC if self.is_ambisonic else _PLAIN)
        return _EXTENSIBLE + form[2:16] + extension + guid


def speakers_of_wav(form: bytes) -> Speakers | None:
    """What a `fmt ` chunk states."""
    if not form.startswith(_EXTENSIBLE) or len(form) < 40:
        return None
    channels, mask = struct.unpack_from("<2xH16xI", form)
    return Speakers(mask, True) if form[26:40] == _AMBISONIC else _unless_usual(mask, channels)


def speakers_named(names: list[str]) -> Speakers | None:
    """None too if a mask cannot state them, as when they are in another order."""
    if not names or names != [name for name in _NAMES if name in names]:
        return None
    return _unless_usual(sum(1 << _NAMES.index(name) for name in names), len(names))


def _unless_usual(mask: int, channels: int) -> Speakers | None:
    return None if mask in _USUAL_MASKS.get(channels, ()) else Speakers(mask)
