"""Whisper's language, from the audio and its transcript together.

By ear alone it takes some accents for another language, and then writes nonsense at length.
"""

from typing import Any

import torch
from torch import Tensor

_LANGUAGES_TRIED, _TOKENS_TRIED = 4, 48


def guesses_language(model: Any) -> bool:
    config = getattr(model, "generation_config", None)
    return bool(getattr(config, "lang_to_id", None)) and not getattr(config, "language", None)


@torch.no_grad()
def likeliest_language(whisper: Any, features: Tensor, transcript: list[int]) -> str:
    """Of the languages that the audio suggests, the one that best explains the transcript too."""
    config, tokens = whisper.generation_config, transcript[:_TOKENS_TRIED]
    sound = whisper.get_encoder()(features.to(whisper.dtype))

    def log_probabilities(ids: list[int]) -> Tensor:
        output = whisper(encoder_outputs=sound, decoder_input_ids=torch.tensor([ids]))
        return output.logits[0].log_softmax(-1)

    by_ear = log_probabilities([config.decoder_start_token_id])[0]

    def evidence(name: str) -> float:
        language, task = config.lang_to_id[name], config.task_to_id["transcribe"]
        prompt = [config.decoder_start_token_id, language, task, config.no_timestamps_token_id]
        following = log_probabilities(prompt + tokens)[len(prompt) - 1 :]
        return float(by_ear[language] + following[list(range(len(tokens))), tokens].sum())

    names = sorted(config.lang_to_id, key=lambda name: -by_ear[config.lang_to_id[name]])
    return str(max(names[:_LANGUAGES_TRIED], key=evidence))
