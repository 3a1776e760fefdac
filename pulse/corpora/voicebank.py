"""VoiceBank-DEMAND (Valentini-Botinhao 2017, doi:10.7488/ds/2117; CC BY 4.0)."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from pulse.audio.folders import walk
from pulse.audio.reader import read_audio
from pulse.audio.writer import write_audio
from pulse.config.settings import Settings
from pulse.corpora.download import Archive, corpus_folder
from pulse.data.datadir import Sets, Utterance, scp_value, stage_text
from pulse.errors import PulseError, some
from pulse.io.digests import digest, file_state
from pulse.io.text import read_lines

URL = "https://datashare.ed.ac.uk/bitstream/handle/10283/2791"
# DataShare's newer form of address, which has an id in place of the name.
_BY_ID = "/server/api/core/bitstreams/{}/content"
ARCHIVES = (
    Archive(
        "clean_testset_wav.zip",
        154332064,
        "b60bfc2b9df38466d8eb45057c087c6e5dee196c67a0ed7bca628ae2a8611c4e",
        _BY_ID.format("dec213d3-bf57-4777-9663-c24bdce92d5e"),
    ),
    Archive(
        "noisy_testset_wav.zip",
        170578854,
        "ba4a893f45b627f15209ba30ab584dd495b3680cd6f216dd08d143a257611993",
        _BY_ID.format("13c1bfbf-14a6-41db-9b41-8f7310f01ad5"),
    ),
    Archive(
        "testset_txt.zip",
        440277,
        "b31edb40b39c8ddc99eda13ea038f51be3065a8b70272c8051ffc2c4294cf1d3",
        _BY_ID.format("09e12592-879e-4749-bf6d-e34cf0d1ddf6"),
    ),
    Archive(
        "clean_trainset_28spk_wav.zip",
        2486057279,
        "dbb13b9ffe752c58764d75de272706a2b467744f33455cec6deb2b12ca01df66",
        _BY_ID.format("245452b6-6235-44b6-a6f9-e7eb19797769"),
    ),
    Archive(
        "noisy_trainset_28spk_wav.zip",
        2830205201,
        "a656af041f5a8931b02077331281c2b82ebc35b38dc83ff92935015bcd7920b4",
        _BY_ID.format("ecb5a102-bb00-46d3-8af5-40c79823b837"),
    ),
)
_VALID_SPEAKERS = ("p226", "p287")
# The corpus has no noise-only files, so one training sentence in this many gives its noise.
# The number shares no factor with the corpus's ten noises or its four SNRs.
_NOISE_EVERY = 3


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--voicebank-url", default=URL, help="where VoiceBank-DEMAND's archives are"
    )


def data_sets(options: Namespace, settings: Settings) -> Sets:
    """No sentence is in two sets, so training never hears one noise both alone and in speech."""
    folder = corpus_folder(options.speech, "VOICEBANK_DEMAND", ARCHIVES, options.voicebank_url)
    files = list(walk(folder))
    training, test = (_pairs(folder, files, part) for part in ("trainset_28spk", "testset"))
    speakers = sorted({str(u.speaker) for u in training})
    if len(speakers) <= len(_VALID_SPEAKERS):
        raise PulseError(f"{folder}: has {len(speakers)} training speakers; three are the least")
    # A partial copy may lack the usual two.
    held = sorted(speakers, key=lambda name: name not in _VALID_SPEAKERS)[: len(_VALID_SPEAKERS)]
    kept = [u for u in training if u.speaker not in held]
    sentences = (path for path in files if path.suffix == ".txt" and "testset_txt" in path.parts)
    stage_text(options.out, "test_noisy", {p.stem: " ".join(read_lines(p)) for p in sentences})
    noise_folder = options.out.parent / "voicebank_noise"
    return {
        "train_noisy": [u for index, u in enumerate(kept) if index % _NOISE_EVERY],
        "train_noise": [_noise_of(u, noise_folder) for u in kept[::_NOISE_EVERY]],
        "valid_noisy": [u for u in training if u.speaker in held],
        "test_noisy": test,
    }


def _pairs(folder: Path, files: list[Path], part: str) -> list[Utterance]:
    sides = []
    for name in (f"noisy_{part}_wav", f"clean_{part}_wav"):
        sides.append(
            {p.stem: p for p in files if p.parent.name == name and p.suffix in (".wav", ".flac")}
        )
        if not sides[-1]:
            raise PulseError(f"{folder}: has no {name}/*.wav; unpack {name}.zip here")
    noisy, clean = sides
    if unpaired := sorted(set(noisy) ^ set(clean)):
        raise PulseError(
            f"{folder}: {some(unpaired)} is in only one of noisy_{part}_wav and clean_{part}_wav; "
            "unpack both again"
        )
    return [
        Utterance(
            key, key, scp_value(path), speaker=key.split("_")[0], reference=scp_value(clean[key])
        )
        for key, path in sorted(noisy.items())
    ]


def _noise_of(pair: Utterance, folder: Path) -> Utterance:
    """The noisy sentence less the clean one, written once."""
    sources = pair.source, str(pair.reference)
    path = folder / f"{pair.id}-{digest(list(map(file_state, sources)))[:6]}.wav"
    if not path.exists():
        (noisy, rate), (clean, clean_rate) = map(read_audio, sources)
        if (noisy.shape, rate) != (clean.shape, clean_rate):
            raise PulseError(f"{sources[0]}: differs from {sources[1]} in length or rate")
        write_audio(path, (noisy - clean).mean(1), rate)
    return replace(pair, source=scp_value(path), reference=None)
