"""Single calls and removed sounds, found with ideal masks."""

import tracemalloc

import numpy as np
import pytest
from helpers import RATE

from pulse.config.settings import StftSettings
from pulse.dsp.masking import SOFT
from pulse.dsp.stft import stft
from pulse.inference.calls import CallFinder
from pulse.inference.removed import Removed, RemovedFinder, most_prominent

#: Start, end, pitch and amplitude: three quick notes, a long call, and a faint one.
NOTES = [(1 + n / 5, 1.12 + n / 5, 2000, 0.1 - n / 50) for n in range(3)]
SOUNDS = [*NOTES, (3, 4.5, 3000, 0.1), (6, 6.2, 1000, 0.02)]


def mixture(sounds=SOUNDS, seconds=8, rate=RATE, size=768):
    """The ideal scores, and the STFT. The long call wavers by 9 dB."""
    time, frames = np.arange(seconds * rate) / rate, StftSettings(size, size // 2, "sqrt_hann")
    waver = 1 + 0.5 * np.sin(2 * np.pi * 2 * time) * (abs(time - 3.75) < 0.75)
    clean = waver * sum(
        a * np.sin(2 * np.pi * f * time) * (time > s) * (time < e) for s, e, f, a in sounds
    )
    hiss = np.random.default_rng(0).normal(0, 0.01 * (rate / RATE) ** 0.5, len(time))
    signal, hiss = stft(clean, frames), stft(hiss, frames)
    return np.log(np.mean(np.abs(hiss) ** 2) / (np.abs(signal) ** 2 + 1e-9)), signal + hiss


def calls_in(scores, spectrum, rate=RATE, piece=10_000, gap=0):
    size = 2 * (spectrum.shape[1] - 1)
    finder = CallFinder(size / 2 / rate, rate / size, gap)
    for start in range(0, len(scores), piece):
        finder.add([scores[start : start + piece]], [spectrum[start : start + piece]])
    return finder.events(len(scores) * size / 2 / rate)


@pytest.mark.parametrize(
    ("rate", "size", "speed"),
    [(RATE, 768, 1), (44_100, 1536, 1), (RATE, 768, 15), (RATE, 768, 0.1)],
)
def test_each_call_is_one_event_with_its_edges_and_its_band(rate, size, speed):
    calls = calls_in(*mixture(rate=rate, size=size), rate * speed)
    times = [(speed * call.start, speed * call.end) for call in calls]
    assert np.allclose(times, [sound[:2] for sound in SOUNDS], atol=0.03)
    for call, (_, _, pitch, _) in zip(calls, SOUNDS, strict=True):
        assert pitch - 300 < call.low_hz / speed < pitch < call.high_hz / speed < pitch + 300
    sure = [call.confidence for call in calls]
    assert sure[3] > sure[0] > sure[1] > sure[2] > 0.5 and sure[4] < sure[0]


def test_a_confidence_depends_on_neither_other_calls_nor_the_level():
    scores, spectrum = mixture(SOUNDS[-1:])
    (alone,) = calls_in(scores, 1e-4 * spectrum)
    assert alone.confidence == pytest.approx(calls_in(*mixture())[-1].confidence, abs=0.002)


def test_a_clear_drone_that_is_kept_is_an_event_beside_a_louder_call():
    call = [(1, 1.3, pitch, 0.02) for pitch in range(500, 4000, 300)]
    *_, drone = calls_in(*mixture([(0, 3, 5000, 0.02), *call], seconds=3))
    assert drone.end - drone.start > 1 and drone.low_hz > 4500 and drone.confidence > 0.5


def test_a_gap_joins_calls_into_a_song():
    song, *others = calls_in(*mixture(), gap=0.5)
    assert (song.start, song.end) == pytest.approx((1, 1.52), abs=0.03) and len(others) == 2


def test_a_long_recording_takes_little_memory_whatever_its_pieces():
    scores, spectrum = (np.tile(part, (12, 1)) for part in mixture())
    tracemalloc.start()
    calls = calls_in(scores, spectrum, piece=50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(calls) == 12 * len(SOUNDS) and calls == calls_in(scores, spectrum)
    assert peak < spectrum.nbytes * 0.6


@pytest.mark.parametrize("frames", [0, 1, 2, 100])
def test_silence_holds_nothing(frames):
    silence, finder = np.zeros((frames, 17), np.float32), RemovedFinder(0.01, 50)
    finder.add([silence], [silence])
    assert not finder.sounds(1) and not calls_in(silence - 5, silence)


def test_only_the_sound_that_was_lost_is_listed():
    scores, spectrum = mixture()
    gains = np.maximum(SOFT.mask(scores), 0.1)
    gains[240:270] = 0.1
    finder = RemovedFinder(0.024, RATE / 768)
    finder.add([gains], [spectrum])
    (_, lost), *others = most_prominent(enumerate(finder.sounds(8)), 8)
    assert (lost.start, lost.end, lost.loss_db) == pytest.approx((6, 6.2, 20), abs=0.05)
    assert 800 < lost.low_hz < 1000 < lost.high_hz < 1200
    assert all(sound.prominence < lost.prominence / 10 for _, sound in others)


def test_a_list_covers_under_a_tenth_of_the_time_but_never_lacks_the_worst():
    sounds = [(n, Removed(n, n + 1, 0, 100, 20, n)) for n in range(50)]
    assert [name for name, _ in most_prominent(sounds, 100)] == list(range(49, 40, -1))
    assert [name for name, _ in most_prominent(sounds, 1)] == [49, 48, 47]


def test_noise_that_flickers_at_the_edge_of_an_empty_band_is_no_call():
    scores, spectrum = mixture(NOTES)
    flicker = spectrum[200:206, 192:200].copy()
    spectrum[:, 192:] *= 1e-4
    spectrum[200:206, 192:200], scores[200:206, 192:200] = flicker, -10
    assert [round(call.start, 1) for call in calls_in(scores, spectrum)] == [1.0, 1.2, 1.4]


def test_a_call_in_an_empty_band_is_found():
    scores, spectrum = mixture([(2, 2.3, 6000, 0.02)])
    spectrum[:, 192:] *= np.where(scores[:, 192:] < 0, 1, 1e-4)
    (call,) = calls_in(scores, spectrum)
    assert call.low_hz < 6000 < call.high_hz and call.confidence > 0.5
