"""Choose the high-pass filter's edge, from clips that are not the test set's."""

from collections.abc import Iterator, Sequence

import numpy as np

from pulse.audio.reader import read_audio
from pulse.data.datadir import Utterance
from pulse.dsp.filters import filter_stft, power
from pulse.dsp.stft import stft

_MOST_CLIPS, _MOST_FRAMES = 200, 2048
_NOISE_BANDS = 4
# Among edges that are as good as one another, rounding must not choose.
_TIE_DB = 0.001


def edge_by_references(clips: Sequence[Utterance], sample_rate: int) -> float:
    """The edge in Hz with the best mean SI-SNR on these mono clips; 0 if no edge helps."""
    scores = []
    for clip in _some(clips):
        noisy, clean = (_stft(str(source)) for source in (clip.source, clip.reference))
        if noisy.any() and clean.any():
            shared = (noisy * clean.conj().astype(np.complex128)).real.sum(0)
            scores.append(_si_snr_by_edge(shared, power(noisy).sum(0), power(clean).sum(0)))
    return _best_edge(scores, sample_rate)


def edge_by_spectra(
    noisy: Sequence[Utterance], noise: Sequence[Utterance], sample_rate: int
) -> float:
    """The same with no references: the signal's spectrum is what the noise's leaves unexplained.

    Each clip's spectrum sums to 1, so the two sets need not have one level.
    """
    mixtures, noises = list(_spectra(noisy)), list(_spectra(noise))
    if not (mixtures and noises):
        return 0.0
    mixture, background = np.mean(mixtures, 0), np.mean(noises, 0)
    # The noise's share is as large as every band allows. Single bins would be too unsteady.
    bands = (_NOISE_BANDS * (background.cumsum() - background / 2)).astype(int)
    bands = np.minimum(bands, _NOISE_BANDS - 1)
    share = min(mixture[bands == b].sum() / background[bands == b].sum() for b in np.unique(bands))
    signal = np.maximum(mixture - share * background, 0)
    if not signal.any():
        return 0.0
    scores = [_si_snr_by_edge(signal, signal + share * own, signal) for own in noises]
    return _best_edge(scores, sample_rate)


def _some(clips: Sequence[Utterance]) -> Sequence[Utterance]:
    return clips[:: max(1, -(-len(clips) // _MOST_CLIPS))]


def _stft(source: str) -> np.ndarray:
    audio, sample_rate = read_audio(source)
    settings = filter_stft(sample_rate)
    return stft(audio[: _MOST_FRAMES * settings.hop_length, 0], settings)


def _spectra(clips: Sequence[Utterance]) -> Iterator[np.ndarray]:
    for clip in _some(clips):
        if (spectrum := power(_stft(clip.source)).sum(0)).any():
            yield spectrum / spectrum.sum()


def _si_snr_by_edge(shared: np.ndarray, noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """The SI-SNR with the lowest 0, 1, 2... bins removed, by Parseval's theorem.

    For each bin, `shared` is the inner product of input and reference, and `noisy` and `clean`
    are their energies.
    """
    # Every bin but the two ends stands for its mirror image too.
    weights = np.r_[0.5, np.ones(len(noisy) - 2), 0.5]
    product, energy = ((weights * x)[::-1].cumsum()[::-1] for x in (shared, noisy))
    explained = product**2 / np.maximum(energy * (weights @ clean), 1e-300)
    explained = np.clip(explained, 1e-10, 1 - 1e-10)
    return 10 * np.log10(explained / (1 - explained))


def _best_edge(scores: Sequence[np.ndarray], sample_rate: int) -> float:
    """Midway between the last bin that is removed and the first that is kept."""
    if not scores:
        return 0.0
    mean = np.mean(scores, 0)
    removed = int(np.argmax(mean >= mean.max() - _TIE_DB))
    return max(0.0, removed - 0.5) * sample_rate / filter_stft(sample_rate).n_fft
