"""One HTML file that opens offline, with the pictures and the audio inside it."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import soundfile

from pulse.data.datadir import Utterance
from pulse.errors import printable
from pulse.inference.harm import Suspect, span
from pulse.io.audio import read_audio
from pulse.scoring.clip_scores import ClipScores
from pulse.scoring.figures import spectrograms, training_curves
from pulse.scoring.harm_summary import most_suspect
from pulse.scoring.pairs import Pair
from pulse.scoring.summary import FIGURES
from pulse.scoring.tables import LEGEND, further_tables, main_table, use_tables

_LONGEST_EXCERPT_SECONDS = 12
_MOST_EXCERPT_SAMPLES = 600_000
# Above this, a browser would refuse the file and an ear would miss the signal.
_HIGHEST_PLAYED_RATE, _SLOWING = 96_000, 10
_LOWEST_PLAYED_RATE = 8000
_NOISE_SAMPLES = 9


def report_html(
    results: dict[str, Any],
    pairs: Sequence[Pair],
    history: Sequence[dict[str, Any]],
    found_noise: Sequence[Utterance] = (),
) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string((files(__package__) / "report.jinja").read_text("utf-8"))
    return template.render(
        results=results,
        legend=LEGEND,
        main=main_table(results),
        uses=use_tables(results),
        found_noise=_noise_samples(found_noise),
        further=further_tables(results),
        curves=_data_url("image/png", training_curves(history)) if history else None,
        suspects=_suspects(pairs, results["clips"]),
        examples=_examples(pairs, results["clips"]),
    )


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _noise_samples(clips: Sequence[Utterance]) -> dict[str, str]:
    samples = {}
    for clip in clips[:: max(1, -(-len(clips) // _NOISE_SAMPLES))]:
        audio, rate = read_audio(clip.source)
        audio = audio[: _MOST_EXCERPT_SAMPLES // _NOISE_SAMPLES, 0]
        samples[printable(clip.id)] = _playable(0.5 * audio / max(1e-12, np.abs(audio).max()), rate)
    return samples


def _examples(pairs: Sequence[Pair], clips: Sequence[ClipScores]) -> list[dict[str, Any]]:
    has_references = any("si_snr" in clip["input"] for clip in clips)
    name = "si_snri" if has_references else "energy_kept"
    shown = [
        (pair, clip)
        for pair, clip in zip(pairs, clips, strict=True)
        if name in clip["output"] or clip["failed"] == "silent output"
    ]
    shown.sort(key=lambda item: -item[1]["output"].get(name, -np.inf))
    titles = (
        ("Best", "Median", "Worst") if has_references else ("Most kept", "Median", "Least kept")
    )
    places = dict(zip((0, len(shown) // 2, len(shown) - 1), titles, strict=True)) if shown else {}
    return [_example(title, *shown[place], name) for place, title in places.items()]


def _suspects(pairs: Sequence[Pair], clips: Sequence[ClipScores]) -> list[dict[str, Any]]:
    examples = []
    for place, suspect in most_suspect(clips):
        title = "Suspect" if suspect.is_plain else "Least sure"
        note = f"{span(suspect)}: {suspect.loss:.0%} of the sound is unlike your noise, yet removed"
        examples.append(_excerpt(title, pairs[place], note, suspect))
    return examples


def _example(title: str, pair: Pair, clip: ClipScores, name: str) -> dict[str, Any]:
    label, decimals = FIGURES[name]
    return _excerpt(title, pair, clip["failed"] or f"{label}: {clip['output'][name]:.{decimals}f}")


def _excerpt(title: str, pair: Pair, note: str, suspect: Suspect | None = None) -> dict[str, Any]:
    """Round the suspect stretch, or else round the output's peak."""
    noisy, output, _, rate = pair.load()
    length = min(_LONGEST_EXCERPT_SECONDS * rate, _MOST_EXCERPT_SAMPLES)
    middle = int(np.abs(output).argmax())
    if suspect:
        middle = round((suspect.start + suspect.end) / 2 * rate)
        length = min(length, max(1, round(4 * (suspect.end - suspect.start) * rate)))
    start, notes = max(0, min(middle - length // 2, len(noisy) - length)), [note]
    if len(noisy) > length:
        notes.append(f"{length / rate:.1f} s, from {start / rate:.1f} s on")
    if rate > _HIGHEST_PLAYED_RATE:
        notes.append(f"played {_SLOWING} times as slowly")
    noisy, output = noisy[start : start + length], output[start : start + length]
    sounds = {"input": noisy, "output": output, "removed": noisy - output}
    # One gain for all three, so that their levels can be compared.
    gain = 0.9 / max(1e-12, *(float(np.abs(sound).max()) for sound in sounds.values()))
    return {
        "title": title,
        "id": printable(pair.noisy.id),
        "notes": "; ".join(notes),
        "picture": _data_url("image/png", spectrograms(noisy, output, rate)),
        "sounds": {key: _playable(gain * sound, rate) for key, sound in sounds.items()},
    }


def _playable(audio: np.ndarray, rate: int) -> str:
    if rate > _HIGHEST_PLAYED_RATE:
        rate //= _SLOWING
    repeats = -(-_LOWEST_PLAYED_RATE // rate)
    stream = io.BytesIO()
    soundfile.write(stream, audio.repeat(repeats), rate * repeats, "PCM_16", format="WAV")
    return _data_url("audio/wav", stream.getvalue())
