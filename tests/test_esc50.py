"""egs/esc50, on a small tree of the corpus's shape."""

import re
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, TINY, calls, decibels, noise, write
from test_corpora import copy_of

from pulse.audio.reader import read_audio
from pulse.data.datadir import read_datadir


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    folder = tmp_path_factory.mktemp("esc50") / "ESC-50-master"
    rows = ["filename,fold,target,category,esc10,src_file,take"]
    for seed, (fold, number) in enumerate(product(range(1, 6), range(3))):
        name, audio = f"{fold}-{seed}-A-{number}.wav", (noise if number else calls)(1, seed)
        write(folder / "audio" / name, np.pad(audio, (0, 4000)), subtype="PCM_16")
        rows.append(f"{name},{fold},{number},{('dog', 'rain', 'sea_waves')[number]},True,{seed},A")
    (folder / "meta").mkdir()
    (folder / "meta/esc50.csv").write_text("\n".join(rows))
    return folder


def test_training_is_as_for_any_tags_and_the_test_mixes_held_out_clips(
    pulse, tree, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.make_archive("downloads/ESC50/master", "zip", tree.parent, tree.name)
    status, _, said = pulse("corpus", "esc50", "--out", "data/sets")
    assert status == 0 and "WARNING" not in said
    root = Path("downloads/ESC50", tree.name)
    tags = ("--recordings", root / "audio", "--labels", root / "meta/esc50.csv", "--target", "dog")
    pulse("prepare", *tags, "--held-out", "5", "data/own")
    assert Path("data/own/train_noise/reco2tags").read_text().startswith("1-1-A-1 rain\n")
    for path in Path("data/own").glob("train_*/*"):
        assert Path("data/sets", *path.parts[2:]).read_text() == path.read_text()

    mixtures = read_datadir(Path("data/sets/test_noisy"))
    assert len(mixtures) == 2
    for mixture, other in zip(mixtures, ("5-13-A-1", "5-14-A-2"), strict=True):
        noisy, clean = (read_audio(path)[0] for path in (mixture.source, mixture.reference))
        assert np.array_equal(clean, read_audio(tree / "audio/5-12-A-0.wav")[0])
        added = read_audio(tree / f"audio/{other}.wav")[0]
        assert np.corrcoef((noisy - clean)[:, 0], added[:, 0])[0, 1] > 0.9999
        assert -5 < decibels(clean, noisy - clean) < 10


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--target=dgo", "no event has the class 'dgo'"),
        ("--held-out=none", "must choose clips with 'dog'"),
        ("--labels=esc50.csv", "has no esc50.csv"),
    ],
)
def test_a_refusal_names_its_cause(pulse, tree, tmp_path, option, cause):
    assert cause in pulse("corpus", "esc50", "--esc50", tree, option, "--out", tmp_path / "a")[2]


@pytest.mark.slow
def test_a_copy_runs_on_another_corpus_as_the_docs_say(tree, tmp_path):
    corpus = shutil.copytree(tree, tmp_path / "urban")
    (corpus / "meta").rename(corpus / "metadata")
    (corpus / "metadata/esc50.csv").rename(corpus / "metadata/UrbanSound8K.csv")
    recipe, page = copy_of("esc50", tmp_path), (ROOT / "docs/new-corpus.md").read_text()
    script = recipe / "local/data.sh"
    script.write_text(script.read_text().replace(*re.search(r"'s\|(.*)\|(.*)\|'", page).groups()))
    data = ("--target", "rain", "--held-out", "fold=1")
    options = ("--train-args", f"{TINY} --max-steps 2")
    recipe.run(*data, *options, "--stop-stage", 0, env={"ESC50": str(corpus)})
    tag = "rain-extraction"
    recipe.run_here("--conf", f"exp/{tag}/.settings.yaml", "--tag", tag, "--stage", 1)
    assert recipe.results(tag)["settings"]["method"] == "extraction"
    assert recipe.results(tag)["summary"]["si_snri"]["output"]["count"] == 2
