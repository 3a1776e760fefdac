"""Stage 0: write data directories of clean sounds and noise, for stage 1 to mix."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.options import accept_settings
from pulse.config.parsing import parse_settings
from pulse.corpora import demand, librispeech
from pulse.corpora.authors_lists import follow_lists
from pulse.corpora.locations import DOWNLOADS, corpus_folder, existing_folder
from pulse.corpora.synthetic import synthetic_sets
from pulse.corpora.timit import timit_sets
from pulse.data.clips import Sets
from pulse.data.datadir import write_datadir
from pulse.data.mixing import write_mix_list
from pulse.data.names import MIX_LIST

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", choices=("timit", "librispeech", "synthetic"))
    parser.add_argument("--out", type=Path, required=True, help="folder for the data directories")
    parser.add_argument("--speech", default=DOWNLOADS, help="the speech corpus, or 'downloads'")
    parser.add_argument("--demand", default=DOWNLOADS, help="DEMAND, or 'downloads'")
    parser.add_argument(
        "--speech-url", default=librispeech.URL, help="where LibriSpeech's archives are"
    )
    parser.add_argument("--demand-url", default=demand.URL, help="where DEMAND's archives are")
    parser.add_argument("--mix-lists", type=Path, help="timit: folder of the authors' mixing lists")
    accept_settings(parser)


def run(options: Namespace) -> None:
    for name, utterances in _sets(options).items():
        write_datadir(options.out / name, utterances)


def _sets(options: Namespace) -> Sets:
    settings = parse_settings(options.settings_flags)
    split, clips = settings.corpus.corpus_split, settings.clips
    if options.name == "synthetic":
        logger.info("The calls and the noises are synthetic.")
        return synthetic_sets(options.out.parent / "synthetic")
    if options.name == "timit":
        speech = existing_folder(options.speech, "TIMIT")
        sets = timit_sets(speech, split, clips.clip_samples / clips.sample_rate)
    else:
        speech = corpus_folder(
            options.speech, "MINI_LIBRISPEECH", librispeech.ARCHIVES, options.speech_url
        )
        sets = librispeech.librispeech_sets(speech)
    noise = corpus_folder(options.demand, "DEMAND", demand.ARCHIVES.values(), options.demand_url)
    if not options.mix_lists:
        return sets | demand.demand_sets(noise, split)
    sets, mixtures = follow_lists(options.mix_lists, speech, noise)
    for name, listed in mixtures.items():
        write_mix_list(options.out / f"{name}_clean" / MIX_LIST, listed)
    return sets
