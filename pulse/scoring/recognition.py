"""Word errors of a Hugging Face speech recogniser, before and after enhancing."""

import importlib.util
import re
import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from pulse.dsp.resample import resample
from pulse.errors import PulseError
from pulse.scoring.pairs import Pair

#: The `--max-attenuation-db` that suits recognisers, which mind distortion more than noise.
RECOGNISER_LIMIT_DB = 6
_SIDES = ("input", "output", "limited")
_WHISPER_WINDOW_SECONDS = 30


def check_recognition(pairs: Sequence[Pair]) -> None:
    if not any(pair.text for pair in pairs):
        raise PulseError(
            "--asr needs transcripts, and no test recording has one; put a Kaldi 'text' file of "
            "'id words' lines in the folder of the noisy test recordings"
        )
    if not all(map(importlib.util.find_spec, ("transformers", "jiwer"))):
        raise PulseError("--asr is optional; run: pip install transformers jiwer")


@cache
def _recogniser(model: str) -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        return transformers.pipeline(
            "automatic-speech-recognition", model, device="cpu", trust_remote_code=False
        )
    except (OSError, ValueError, KeyError) as error:
        raise PulseError(
            f"--asr {model}: cannot be loaded as a speech recogniser "
            f"({str(error).strip().splitlines()[0]}); give a Hugging Face name or a folder"
        ) from error


def spoken_language(audio: np.ndarray, rate: int, text: str, model: str) -> str | None:
    """The token of the clip's language, if the recogniser is a Whisper that would guess it."""
    from pulse.scoring.whisper_language import guesses_language, likeliest_language

    recogniser = _recogniser(model)
    if not guesses_language(recogniser.model):
        return None
    own_rate = recogniser.feature_extractor.sampling_rate
    features = recogniser.feature_extractor(
        resample(audio, rate, own_rate), sampling_rate=own_rate, return_tensors="pt"
    ).input_features
    tokens = recogniser.tokenizer.encode(f" {plain_words(text)}", add_special_tokens=False)
    return likeliest_language(recogniser.model, features, tokens)


def transcribe(audio: np.ndarray, rate: int, model: str, language: str | None = None) -> str:
    recogniser = _recogniser(model)
    own_rate = recogniser.feature_extractor.sampling_rate
    is_long = recogniser.type == "seq2seq_whisper" and len(audio) > _WHISPER_WINDOW_SECONDS * rate
    # A convolutional front end refuses a scrap that is shorter than its kernels.
    audio = resample(np.pad(audio, (0, max(0, rate // 10 - len(audio)))), rate, own_rate)
    options: dict[str, Any] = {"return_timestamps": True} if is_long else {}
    if recogniser.type.startswith("seq2seq"):
        # The pipeline's own five beams take several times as long.
        options["generate_kwargs"] = {"num_beams": 1} | ({"language": language} if language else {})
    return str(recogniser(audio.astype(np.float32), **options)["text"]).strip()


def plain_words(text: str) -> str:
    """In lower case, with no punctuation and no tags such as <unk> or [noise]."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u2019", "'")
    text = re.sub(r"<[^<>\s]*>|\[[^\[\]\s]*\]|(?<!\w)'|'(?!\w)", " ", text)
    kept = (c if c == "'" or unicodedata.category(c)[0] in "LMN" else " " for c in text)
    return " ".join("".join(kept).split())


def count_errors(reference: str, heard: str) -> int:
    import jiwer

    counts = jiwer.process_words(plain_words(reference), plain_words(heard))
    return counts.substitutions + counts.deletions + counts.insertions


def word_errors(
    noisy: np.ndarray, output: np.ndarray, rate: int, text: str, model: str
) -> dict[str, Any]:
    """What was heard, and its errors, on each of the sides."""
    limited = output + 10 ** (-RECOGNISER_LIMIT_DB / 20) * (noisy - output)
    sounds = dict(zip(_SIDES, (noisy, output, limited), strict=True))
    language = spoken_language(noisy, rate, text, model)
    heard = {side: transcribe(audio, rate, model, language) for side, audio in sounds.items()}
    errors = {side: count_errors(text, words) for side, words in heard.items()}
    return {"model": model, "count": len(plain_words(text).split()), "heard": heard, **errors}


def error_rates(clips: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """In percent of all the words, so that a long sentence counts for more than a short one."""
    scored = [clip["words"] for clip in clips if "words" in clip]
    if not scored:
        return None
    words = sum(clip["count"] for clip in scored)
    rates = {side: 100 * sum(clip[side] for clip in scored) / words for side in _SIDES}
    facts = {"model": scored[0]["model"], "limit_db": RECOGNISER_LIMIT_DB}
    return {**facts, "clips": len(scored), "words": words, **rates}
