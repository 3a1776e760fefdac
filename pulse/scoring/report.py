"""One HTML file that opens offline, with the pictures and the audio inside it."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from itertools import compress
from typing import Any

import jinja2
import numpy as np
import soundfile

from pulse.audio.reader import read_audio
from pulse.data.datadir import Utterance
from pulse.errors import printable
from pulse.inference.harm import span
from pulse.scoring.clip_scores import ClipScores
from pulse.scoring.judged import Box, Scene
from pulse.scoring.pairs import Pair
from pulse.scoring.pictures import events_picture, spectrograms, training_curves
from pulse.scoring.summary import FIGURES, most_suspect
from pulse.scoring.tables import (
    LEGEND,
    baseline_tables,
    further_tables,
    harm_lines,
    main_table,
    removed_tables,
    title_of,
    top_warnings,
    use_tables,
)

_LONGEST_EXCERPT_SECONDS = 12
_MOST_EXCERPT_SAMPLES = 600_000
# Above this, a browser would refuse the file and an ear would miss the signal.
_HIGHEST_PLAYED_RATE, _SLOWING = 96_000, 10
_LOWEST_PLAYED_RATE = 8000
_NOISE_SAMPLES, _REMOVED_PLAYED = 9, 3


@dataclass(frozen=True)
class Sounds:
    """What a model found in the test clips."""

    #: The most prominent of `Removed`, each with its `clip`, and that clip's `file` and `offset`.
    removed: Sequence[dict[str, Any]] = ()
    #: By clip.
    events: dict[str, list[Box]] = field(default_factory=dict)
    #: Events beside the user's labels.
    scenes: Sequence[Scene] = ()


def report_html(
    results: dict[str, Any],
    pairs: Sequence[Pair],
    history: Sequence[dict[str, Any]],
    found_noise: Sequence[Utterance] = (),
    sounds: Sounds | None = None,
) -> str:
    sounds = sounds or Sounds()
    return _page(
        results=results,
        title=title_of(results),
        legend=LEGEND,
        main=main_table(results),
        warnings=top_warnings(results),
        beside=[*baseline_tables(results), *use_tables(results)],
        found_noise=_noise_samples(found_noise),
        further=further_tables(results),
        curves=_data_url("image/png", training_curves(history)) if history else None,
        suspects=_suspects(pairs, results["clips"]),
        harm=harm_lines(results),
        removed_tables=removed_tables(results),
        removed=_removed(pairs, results["clips"], sounds.removed),
        scenes=list(map(_scene, sounds.scenes)),
        examples=_examples(pairs, results["clips"], sounds.events),
    )


def events_html(results: dict[str, Any], scenes: Sequence[Scene]) -> str:
    """The report on a table of events alone."""
    shown = list(map(_scene, scenes))
    return _page(title=title_of(results), beside=use_tables(results), scenes=shown)


def _page(**parts: Any) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    text = (files(__package__) / "report.jinja").read_text("utf-8")
    return environment.from_string(text).render(**parts)


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _noise_samples(clips: Sequence[Utterance]) -> dict[str, str]:
    samples = {}
    for clip in clips[:: max(1, -(-len(clips) // _NOISE_SAMPLES))]:
        audio, rate = read_audio(clip.source)
        audio = audio[: _MOST_EXCERPT_SAMPLES // _NOISE_SAMPLES, 0]
        samples[printable(clip.id)] = _playable(0.5 * audio / max(1e-12, np.abs(audio).max()), rate)
    return samples


def _examples(
    pairs: Sequence[Pair], clips: Sequence[ClipScores], events: dict[str, list[Box]]
) -> list[dict[str, Any]]:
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
    return [_example(title, *shown[place], name, events) for place, title in places.items()]


def _suspects(pairs: Sequence[Pair], clips: Sequence[ClipScores]) -> list[dict[str, Any]]:
    examples = []
    for place, suspect in most_suspect(clips):
        note = f"{span(suspect)}: {suspect.loss:.0%} of the sound is unlike your noise, yet removed"
        examples.append(_excerpt("Suspect", pairs[place], note, (suspect.start, suspect.end)))
    return examples


def _removed(
    pairs: Sequence[Pair], clips: Sequence[ClipScores], sounds: Sequence[dict[str, Any]]
) -> list[dict[str, Any]]:
    readable = (c["failed"] in (None, "silent output") and not c["is_noise"] for c in clips)
    usable, examples = {pair.noisy.id: pair for pair in compress(pairs, readable)}, []
    for sound in [sound for sound in sounds if sound["clip"] in usable][:_REMOVED_PLAYED]:
        start, end, low, high = box = [sound[k] for k in ("start", "end", "low_hz", "high_hz")]
        note = (
            f"the sound in the box, at {low:.0f} to {high:.0f} Hz, lost {sound['loss_db']:.0f} dB"
        )
        examples.append(_excerpt("Removed", usable[sound["clip"]], note, (start, end), [box]))
    return examples


def _scene(scene: Scene) -> dict[str, Any]:
    audio, rate = scene.load(_MOST_EXCERPT_SAMPLES)
    gain = 0.9 / max(1e-12, float(np.abs(audio).max(initial=0)))
    return {
        "title": scene.title,
        "id": printable(scene.name),
        "notes": scene.note
        + f"; played {_SLOWING} times as slowly" * (rate > _HIGHEST_PLAYED_RATE),
        "picture": _data_url("image/png", events_picture(audio, rate, scene)),
        "alt": "A spectrogram with the found and the labelled events",
        "sounds": {"input": _playable(gain * audio, rate)},
    }


def _example(
    title: str, pair: Pair, clip: ClipScores, name: str, events: dict[str, list[Box]]
) -> dict[str, Any]:
    (label, decimals), own = FIGURES[name], events.get(clip["id"], [])
    note = clip["failed"] or f"{label}: {clip['output'][name]:.{decimals}f}"
    return _excerpt(title, pair, note + "; the boxes are events" * bool(own), events=own)


def _excerpt(
    title: str,
    pair: Pair,
    note: str,
    stretch: tuple[float, float] | None = None,
    removed: Sequence[Box] = (),
    events: Sequence[Box] = (),
) -> dict[str, Any]:
    """Round that stretch, or else round the output's peak."""
    noisy, output, _, rate = pair.load()
    length = min(_LONGEST_EXCERPT_SECONDS * rate, _MOST_EXCERPT_SAMPLES)
    middle = int(np.abs(output).argmax())
    if stretch:
        middle = round(sum(stretch) / 2 * rate)
        length = min(length, max(length // 6, round(4 * (stretch[1] - stretch[0]) * rate)))
    start, notes = max(0, min(middle - length // 2, len(noisy) - length)), [note]
    if len(noisy) > length:
        notes.append(f"{length / rate:.1f} s, from {start / rate:.1f} s on")
    if rate > _HIGHEST_PLAYED_RATE:
        notes.append(f"played {_SLOWING} times as slowly")
    noisy, output = noisy[start : start + length], output[start : start + length]
    sounds = {"input": noisy, "output": output, "removed": noisy - output}
    picture = spectrograms(noisy, output, rate, start / rate, removed, events)
    # One gain for all three, so that their levels can be compared.
    gain = 0.9 / max(1e-12, *(float(np.abs(sound).max()) for sound in sounds.values()))
    return {
        "title": title,
        "id": printable(pair.noisy.id),
        "notes": "; ".join(notes),
        "picture": _data_url("image/png", picture),
        "alt": "Spectrograms of the input, the mask and the output",
        "sounds": {key: _playable(gain * sound, rate) for key, sound in sounds.items()},
    }


def _playable(audio: np.ndarray, rate: int) -> str:
    if rate > _HIGHEST_PLAYED_RATE:
        rate //= _SLOWING
    repeats = -(-_LOWEST_PLAYED_RATE // rate)
    stream = io.BytesIO()
    soundfile.write(stream, audio.repeat(repeats), rate * repeats, "PCM_16", format="WAV")
    return _data_url("audio/wav", stream.getvalue())
