"""Compare what a WAV header says of its samples' layout with the samples themselves."""

import struct
from collections.abc import Iterator

import numpy as np

from pulse.errors import PulseError
from pulse.io.byte_ranges import ByteRange

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_CURE = "export it again from the program that wrote it"
_PROBED_BYTES, _LEAST_DISTINCT_VALUES, _LOUDEST_FLOAT = 1 << 16, 256, 16


def is_plain(layout: bytearray) -> bool:
    return _codec(layout) in (_PCM, _FLOAT)


def correct_layout(name: str, layout: bytearray, samples: ByteRange) -> tuple[int, list[str]]:
    """Correct a `fmt ` chunk in place. Returns each sample's unused top bits, and any faults."""
    channels, rate, byte_rate, block, bits = struct.unpack_from("<HIIHH", layout, 2)
    width, used = block // max(channels, 1), -(-bits // 8)
    if _codec(layout) != _PCM or block != width * channels:
        return 0, []
    if width == 4 and (peak := _peak_as_floats(samples)):
        if peak > _LOUDEST_FLOAT or bits != 32:
            raise PulseError(
                f"{name}: its header gives {bits}-bit samples in 4 bytes as integers, but they are "
                f"floats at an unknown scale; {_CURE}"
            )
        layout[:] = struct.pack("<H", _FLOAT) + layout[2:16]
        return 0, ["its header says integers, but it holds floats, and is read so"]
    if 0 < width < used and byte_rate == rate * block:
        return 0, [f"its header's {channels} channels of {bits} bits do not fit {block} bytes"]
    if not 0 < used < width <= 4:
        return 0, []
    if used > 1 and (spare_bits := _spare_bits(samples, width, used)) is not None:
        struct.pack_into("<H", layout, 14, 8 * width)
        return spare_bits, []
    if byte_rate != rate * block:
        return 0, []  # It is the block size that is wrong, and libsndfile ignores that.
    if bits > 16:
        raise PulseError(
            f"{name}: holds {bits}-bit samples in {width} bytes each, and does not show which of "
            f"the bytes they are; {_CURE}"
        )
    return 0, [f"its header gives {width} bytes to each {bits}-bit sample; {used} is assumed"]


def _codec(layout: bytearray) -> int:
    codec = int.from_bytes(layout[:2], "little")
    return int.from_bytes(layout[24:26], "little") if codec == _EXTENSIBLE else codec


def _peak_as_floats(samples: ByteRange) -> float | None:
    """None for integers: taken as floats, those near zero are NaN or vanishingly small."""
    probe = samples.at(samples.size // 8 * 4, _PROBED_BYTES)
    values = np.abs(np.frombuffer(probe, "<f4", len(probe) // 4))
    values = values[values != 0]
    are_floats = np.all((values > 2.0**-60) & (values < 2.0**24))
    is_sure = are_floats and len(np.unique(values)) >= _LEAST_DISTINCT_VALUES
    return float(values.max()) if is_sure else None


def _spare_bits(samples: ByteRange, width: int, used: int) -> int | None:
    """The header does not say which of a sample's bytes are used, so the samples must."""
    fits_top = fits_bottom = True
    for values in _sample_bytes(samples, width):
        top = values[:, used:]
        sign = np.where(values[:, used - 1 : used] > 127, 255, 0)
        fits_top &= not values[:, : width - used].any()
        fits_bottom &= bool(np.all((top == sign) | (top == 0)))
        if not (fits_top and fits_bottom):
            break
    return 0 if fits_top else 8 * (width - used) if fits_bottom else None


def _sample_bytes(samples: ByteRange, width: int) -> Iterator[np.ndarray]:
    for block in samples.blocks(size=width << 18):
        yield np.frombuffer(block, np.uint8, len(block) // width * width).reshape(-1, width)
