"""Stage 0: write the data directories of a public corpus."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.main import dispatch
from pulse.bin.options import accept_settings
from pulse.config.parsing import parse_settings
from pulse.corpora import CORPORA, demand
from pulse.corpora.download import DOWNLOADS
from pulse.data.datadir import write_datadir


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", choices=CORPORA)
    parser.add_argument("--out", type=Path, required=True, help="folder for the data directories")
    parser.add_argument("--speech", default=DOWNLOADS, help="the speech corpus, or 'downloads'")
    for corpus in (*CORPORA.values(), demand):
        corpus.add_arguments(parser)
    accept_settings(parser)


def run(options: Namespace) -> None:
    corpus = CORPORA[options.name]
    if hasattr(corpus, "prepare_options"):
        own = corpus.prepare_options(options)
        dispatch("prepare", [str(options.out), *own, *options.settings_flags])
    sets = corpus.data_sets(options, parse_settings(options.settings_flags))
    for name, utterances in sets.items():
        write_datadir(options.out / name, utterances)
