"""egs/voicebank_demand, on a small tree of the corpus's shape."""

import hashlib
import shutil
from itertools import product

import numpy as np
import pytest
from helpers import TINY, calls, noise, write
from scipy.signal import resample_poly
from test_corpora import copy_of

from pulse.audio.reader import read_audio
from pulse.corpora import voicebank
from pulse.corpora.download import Archive
from pulse.data.datadir import read_datadir, read_text

SPEAKERS = {"trainset_28spk": ("p226", "p227", "p228", "p287"), "testset": ("p232",)}


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    folder = tmp_path_factory.mktemp("voicebank")
    (folder / "testset_txt").mkdir()
    for part, speakers in SPEAKERS.items():
        for seed, (speaker, number) in enumerate(product(speakers, range(5))):
            name, clean = f"{speaker}_{number:03d}", calls(1, seed)
            for kind, audio in (("clean", clean), ("noisy", clean + noise(1, seed))):
                path = folder / f"{kind}_{part}_wav/{name}.wav"
                write(path, resample_poly(audio, 3, 1), 48_000, "PCM_16")
            if part == "testset":
                (folder / f"testset_txt/{name}.txt").write_text("Please call Stella.\n")
    return folder


def test_checked_archives_give_sets_that_share_no_sentence(pulse, tree, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store, archives = tmp_path / "downloads/VOICEBANK_DEMAND", []
    for name in (archive.name.removesuffix(".zip") for archive in voicebank.ARCHIVES):
        shutil.make_archive(store / name, "zip", tree, name)
        content = (store / f"{name}.zip").read_bytes()
        archives.append(Archive(f"{name}.zip", len(content), hashlib.sha256(content).hexdigest()))
    command = ("corpus", "voicebank", "--out", "data/sets")
    assert "its SHA256 is not b60bfc2b" in pulse(*command)[2]
    monkeypatch.setattr(voicebank, "ARCHIVES", archives)
    assert pulse(*command)[0] == 0

    sets = {p.parent.name: read_datadir(p.parent) for p in tmp_path.glob("data/sets/*/wav.scp")}
    assert sorted(u.id for own in sets.values() for u in own) == sorted(
        path.stem for path in tree.glob("noisy_*/*.wav")
    )
    assert {u.speaker for u in sets["valid_noisy"]} == {"p226", "p287"}
    first = sets["train_noise"][0]
    noisy, clean = (
        read_audio(tree / f"{kind}_trainset_28spk_wav/{first.id}.wav")[0]
        for kind in ("noisy", "clean")
    )
    assert np.allclose(read_audio(first.source)[0], noisy - clean) and not first.reference

    (store / "clean_testset_wav/p232_001.wav").unlink()
    assert "p232_001 is in only one of" in pulse(*command)[2]


@pytest.mark.slow
def test_the_default_and_the_supervised_baseline_run(tree, tmp_path):
    recipe, env = copy_of("voicebank_demand", tmp_path), {"VOICEBANK_DEMAND": str(tree)}
    recipe.run("--extras", "none", "--nj", 1, "--tag", "a", "--train-args", TINY, env=env)
    assert "stoi" in recipe.results("a")["summary"]
    baseline = ("--conf", "conf/supervised_compact.yaml", "--train-args", "--steps 20")
    recipe.prepare_and_run_here((), "--tag", "b", *baseline, env=env)
    for results in map(recipe.results, "ab"):
        assert results["settings"]["sample_rate"] == 16_000
        assert results["summary"]["si_snri"]["output"]["count"] == 5
    (kept,) = recipe.folder.glob("data/*/annotations/test_noisy")
    assert read_text(kept)["p232_004"] == "Please call Stella."
