"""Word error rates, through a tiny recogniser that is made here."""

import importlib.util
import json

import pytest
import torch
from helpers import TINY

from pulse.scoring.recognition import count_errors, error_rates
from pulse.scoring.whisper_language import guesses_language, likeliest_language


@pytest.fixture(scope="module")
def recogniser(tmp_path_factory, need):
    """A folder with a wav2vec 2.0 model that hears "A" in anything."""
    need(importlib.util.find_spec("transformers"), "the asr extra is not installed")
    import transformers as hf

    folder = tmp_path_factory.mktemp("recogniser")
    (folder / "vocab.json").write_text(json.dumps({"<pad>": 0, "<unk>": 1, "|": 2, "A": 3}))
    shape = {"conv_dim": [4], "conv_stride": [320], "conv_kernel": [400], "hidden_size": 16}
    size = {"num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 4}
    model = hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(vocab_size=4, **shape, **size))
    model.lm_head.bias.data = torch.tensor([0.0, 0, 0, 100])
    tokenizer = hf.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"))
    for part in (model, tokenizer, hf.Wav2Vec2FeatureExtractor()):
        part.save_pretrained(folder)
    return folder


@pytest.mark.parametrize(
    ("said", "heard", "errors"),
    [
        ("Please call Stella.", "PLEASE CALL STELLA", 0),
        ("It’s 'red-hot' [noise] <unk>", "it's red hot", 0),
        ("we were here", "we're here now", 3),
        ("naïve café", "", 2),
    ],
)
def test_only_words_count(said, heard, errors):
    assert count_errors(said, heard) == errors


def test_the_rate_is_of_all_words_and_not_a_mean_of_clips():
    words = [{"model": "m", "count": n, "input": 1, "output": 0, "limited": n} for n in (1, 9)]
    rates = error_rates([{}, *({"words": clip} for clip in words)])
    assert (rates["input"], rates["output"], rates["limited"]) == (20, 0, 100)


@pytest.mark.slow
def test_the_transcript_overrules_a_wrong_guess_at_the_language(need):
    need(importlib.util.find_spec("transformers"), "the asr extra is not installed")
    import transformers as hf

    torch.manual_seed(0)
    start, welsh, english, transcribe, no_times, bore, morning = range(1, 8)
    sizes = {"layers": 1, "attention_heads": 1, "ffn_dim": 16}
    shape = {f"{side}_{key}": n for side in ("encoder", "decoder") for key, n in sizes.items()}
    shape |= {"d_model": 16, "num_mel_bins": 2, "max_source_positions": 2, "vocab_size": 8}
    ids = {"decoder_start_token_id": start, "pad_token_id": 0, "bos_token_id": 0, "eos_token_id": 0}
    whisper = hf.WhisperForConditionalGeneration(hf.WhisperConfig(**shape, **ids))
    assert not guesses_language(whisper)
    config = whisper.generation_config
    config.lang_to_id = {"<|cy|>": welsh, "<|en|>": english}
    config.task_to_id, config.no_timestamps_token_id = {"transcribe": transcribe}, no_times
    assert guesses_language(whisper)

    # It learns that three clips in four are Welsh.
    rows = [(welsh, bore)] * 3 + [(english, morning)]
    labels = torch.tensor([[language, transcribe, no_times, word] for language, word in rows])
    features, optimizer = torch.zeros(4, 2, 4), torch.optim.Adam(whisper.parameters(), 0.01)
    for _ in range(300):
        optimizer.zero_grad()
        whisper(features, labels=labels).loss.backward()
        optimizer.step()
    choices = [likeliest_language(whisper, features[:1], text) for text in ([], [bore], [morning])]
    assert choices == ["<|cy|>", "<|cy|>", "<|en|>"]


@pytest.mark.slow
def test_stage_5_and_pulse_score_count_word_errors(pulse, copied, corpus, recogniser, monkeypatch):
    monkeypatch.chdir(copied.folder)
    stage_5 = ("score", "--clips", copied.clips, "--exp", "exp/a", "--asr", recogniser)
    assert "--asr needs transcripts" in pulse(*stage_5)[2]

    (folder := copied / "spoken").mkdir()
    for file in (corpus / "test-noisy").iterdir():
        (folder / file.name).symlink_to(file)
    (folder / "text").write_text("016 A.\n017 a b c\n018\n")
    options = [*corpus.options, "--test-noisy", folder, "--tag", "a", "--train-args", TINY]
    output = copied.run(*options, "--asr", recogniser, "--nj", 1)
    rates = copied.results("a")["word_errors"]
    assert (rates["clips"], rates["words"], rates["input"], rates["limited"]) == (2, 4, 50, 50)
    assert (
        "word error rate" in output
        and "word error rate" in (copied / "exp/a/report.html").read_text()
    )

    files = ("score", "--noisy", folder, "--enhanced", "exp/a/enhanced/test_noisy", "--asr")
    assert "| 50.0 | 50.0 | 50.0 | 2 | 4 |" in pulse(*files, recogniser)[1]
    assert "cannot be loaded as a speech recogniser" in pulse(*files, folder)[2]
