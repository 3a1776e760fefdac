"""The recipes in egs/, on trees with the shapes of TIMIT, DEMAND and LibriSpeech."""

import re
import shutil
import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from helpers import CONF, RATE, ROOT, TINY, Recipe, calls, decibels, noise, write

from pulse import Enhancer
from pulse.audio.reader import read_audio
from pulse.corpora import demand
from pulse.corpora.timit import timit_sets
from pulse.data.datadir import read_datadir
from pulse.data.mixing import read_mix_list

SHORT = "--max-steps 4 --batch-size 2 --clip-samples 4000 --clip-seconds 0.25"
LAYOUTS = {
    "upper case": lambda name: [name],
    "lower case": lambda name: [name.lower()],
    "twins": lambda name: [f"data/{name}", f"data/{name}.wav"],
    "nested": lambda name: [f"data/lisa/data/timit/raw/TIMIT/{name}"],
}


def write_timit(folder, layout="upper case"):
    speakers = [f"TRAIN/DR{n % 2 + 1}/FAA{n}0" for n in range(5)] + ["TEST/DR1/MBBB0"]
    for seed, (speaker, sentence) in enumerate(product(speakers, ("SA1", "SI648", "SX37"))):
        for name in LAYOUTS[layout](f"{speaker}/{sentence}.WAV"):
            path = write(folder / name, calls(2, seed)[8000:], subtype="PCM_16", format="NIST")
            # TIMIT's headers lack this field.
            field = b"sample_coding -s3 pcm\n"
            content = path.read_bytes()
            assert field in content
            path.write_bytes(content[:1024].replace(field, b"").ljust(1024) + content[1024:])
            path.with_suffix(".PHN").write_text("0 1 h#\n")
    return folder


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpora")
    for seed, (name, channel) in enumerate(product(demand.ARCHIVES, ("ch01", "ch02"))):
        write(folder / f"DEMAND/{name}/{channel}.wav", noise(8, seed), subtype="PCM_16")
    return {"TIMIT": str(write_timit(folder / "TIMIT")), "DEMAND": str(folder / "DEMAND")}


def copy_of(name, folder):
    """A checkout's shell files, without whatever its recipes have written."""
    ignore = shutil.ignore_patterns("data", "dump", "exp", "downloads", "venv", ".python")
    for part in ("egs", "utils", "tools", "pulse/conf"):
        shutil.copytree(ROOT / part, folder / part, symlinks=True, ignore=ignore)
    return Recipe(folder / "egs" / name)


@pytest.fixture(scope="module")
def timit_recipe(tmp_path_factory):
    return copy_of("timit_demand", tmp_path_factory.mktemp("checkout"))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_timit_layout_gives_the_same_split(tmp_path, layout):
    sets = timit_sets(write_timit(tmp_path, layout), "paper", 3.125)
    assert [len(sets[f"{split}_clean"]) for split in ("train", "valid", "test")] == [13, 2, 3]
    assert {u.id for u in sets["test_clean"]} == {"mbbb0-sa1", "mbbb0-si648", "mbbb0-sx37"}
    assert np.allclose(
        read_audio(sets["test_clean"][0].source)[0][:, 0], calls(2, 15)[8000:], atol=1e-4
    )


@pytest.mark.parametrize(
    ("split", "sizes"), [("paper", [4019, 601, 1680]), ("released", [4218, 402, 1680])]
)
def test_a_whole_timit_has_the_published_sizes(tmp_path, split, sizes):
    for part, speakers in (("TRAIN", 462), ("TEST", 168)):
        for speaker in range(speakers):
            (folder := tmp_path / f"{part}/DR1/{part}{speaker}").mkdir(parents=True)
            for sentence in range(10):
                (folder / f"SX{sentence}.WAV").touch()
    sets = timit_sets(tmp_path, split, 3.125)
    assert [len(sets[f"{name}_clean"]) for name in ("train", "valid", "test")] == sizes


@pytest.mark.slow
@pytest.mark.parametrize("conf", [path.stem for path in sorted(CONF.glob("*.yaml"))])
def test_every_yaml_runs_on_timit(timit_recipe, corpora, conf):
    options = ("--conf", f"conf/{conf}.yaml", "--train-args", SHORT)
    assert "step 4/4" in timit_recipe.prepare_and_run_here((), *options, env=corpora)
    assert timit_recipe.results(conf)["summary"]["si_snr"]["input"]["count"] == 3


@pytest.mark.slow
def test_each_timit_stage_runs_alone_and_no_test_data_reach_training(corpora, tmp_path):
    recipe = copy_of("timit_demand", tmp_path)
    products = ["data/*/train_clean/wav.scp", "data/*-clips-*/.done", "dump/*/.done"]
    products += [f"exp/pulse/{name}" for name in ("model.pt", "enhanced/.done", "RESULTS.md")]
    options = ("--extras", "none", "--nj", 1, "--train-args", SHORT)

    def written():
        return [path.stat().st_mtime_ns for name in products for path in recipe.folder.glob(name)]

    for stage in range(6):
        before = written()
        for is_repeat in (False, True):
            output = recipe.run(*options, "--stage", stage, "--stop-stage", stage, env=corpora)
            assert re.findall(r"^Stage (\d)", output, re.MULTILINE) == [str(stage)]
            assert ("up to date; skipped" in output) == is_repeat
            assert len(written()) == stage + 1 and written()[: len(before)] == before
            before = written()
    assert "STOI" in output and recipe.results("pulse")["summary"]["si_snr"]["input"]["count"] == 3
    clips = recipe.clips
    train, valid, test = (
        read_mix_list(clips / f"{split}_noisy/mix.list").values()
        for split in ("train", "valid", "test")
    )
    assert all(max(m.noise_start, m.other_start) + 0.25 <= 4 for m in [*train, *valid])
    assert all(min(m.noise_start, m.other_start) >= 4 for m in test)
    assert {m.clean[:5] for m in test}.isdisjoint(m.clean[:5] for m in [*train, *valid])


def test_with_no_timit_the_recipe_says_what_to_do(timit_recipe):
    output = timit_recipe.run(env={"TIMIT": ""}, fails=True)
    assert "LDC93S1" in output and "egs/demo/run.sh" in output


@pytest.mark.parametrize(
    ("conf", "mixed", "prefix"),
    [("pulse", "NRIVER/ch01", "TIMIT_"), ("supervised", "TCAR/ch02", "")],
)
def test_the_authors_lists_are_followed(corpora, tmp_path, monkeypatch, conf, mixed, prefix):
    recipe, first = copy_of("timit_demand", tmp_path), "DEMAND/TCAR/ch02.wav 1.5 2.7"
    lists = {
        "train": f"TIMIT/TRAIN/DR1/FAA00/SA1.WAV {first} DEMAND/NRIVER/ch01.wav 1.5",
        "val": f"TIMIT/TRAIN/DR2/FAA10/SA1.WAV {first}",
        "test": f"TIMIT/TEST/DR1/MBBB0/SX37.WAV {first}",
    }
    (tmp_path / "lists").mkdir()
    for name, line in lists.items():
        (tmp_path / f"lists/{prefix}{name}_set.txt").write_text(line)
        if prefix:
            (tmp_path / f"lists/voicebank_{name}_set.txt").write_text("p226_001.wav")
    options = ("--mix-lists", tmp_path / "lists", "--conf", f"conf/{conf}.yaml")
    recipe.run(*options, "--stop-stage", 1, env=corpora)
    monkeypatch.chdir(recipe.folder)
    (clip,) = read_datadir(recipe.clips / "train_noisy")
    noisy, clean = read_audio(clip.source)[0], read_audio(clip.reference)[0]
    expected = read_audio(f"{corpora['DEMAND']}/{mixed}.wav")[0][24_000:74_000]
    assert np.allclose(noisy - clean, expected - expected.mean(), atol=1e-6)
    assert decibels(clean, noisy - clean) == pytest.approx(2.7, abs=1e-3)


def test_a_plain_copy_needs_only_its_local_folder_changed(tmp_path, corpus):
    original = copy_of("timit_demand", tmp_path)
    subprocess.run(["cp", "-r", original.folder, tmp_path / "mine"], check=True)
    mine = Recipe(tmp_path / "mine")
    (mine / "local/data.sh").write_text(
        '#!/usr/bin/env bash\n[ "$1" = --check ] || '
        f'exec pulse prepare --noisy {corpus / "noisy"} --noise {corpus / "noise"} "$2"\n'
    )
    options = ("--conf", "conf/pulse_remix.yaml", "--train-args", f"{TINY} --max-steps 2")
    mine.prepare_and_run_here((), *options)
    assert "noise_suppression" in mine.results("pulse_remix")["summary"]


def test_the_recipes_copies_equal_their_sources(tmp_path):
    egs = copy_of("", tmp_path).folder

    def files():
        paths = [path for path in egs.rglob("*") if path.is_file()]
        return {(p.relative_to(tmp_path), p.stat().st_mode & 0o100, p.read_bytes()) for p in paths}

    before = files()
    subprocess.run([tmp_path / "tools/refresh_recipes.sh"], check=True)
    stale = sorted({str(path) for path, *_ in before ^ files()})
    assert not stale, "edit the sources that tools/refresh_recipes.sh names, and run it"


@pytest.mark.parametrize(
    "name", ["demo", "esc50", "librispeech_demand", "template", "timit_demand", "voicebank_demand"]
)
def test_a_copy_outside_the_checkout_owns_its_files_and_starts(tmp_path, name):
    original = copy_of(name, tmp_path / "checkout")
    # As make does it, with a stand-in for pip.
    (venv := tmp_path / "checkout/tools/venv/bin").mkdir(parents=True)
    (venv / "python").write_text(f'#!/bin/sh\n[ "$2" = pip ] || exec {sys.executable} "$@"\n')
    (venv / "python").chmod(0o755)
    (tmp_path / "checkout/setup.py").touch()
    subprocess.run(["make", "-sC", tmp_path / "checkout/tools"], check=True)
    subprocess.run(["cp", "-r", original.folder, tmp_path / "mine"], check=True)
    mine = Recipe(tmp_path / "mine")
    assert not [path for path in mine.folder.rglob("*") if path.is_symlink()]
    (tmp_path / "python3").symlink_to(shutil.which("false"))
    env = {"PULSE_PYTHON": "", "PATH": f"{tmp_path}:/usr/bin:/bin"}
    # Only timit_demand has this YAML itself. No stage has this number.
    options = ("--conf", "conf/mixit.yaml", "--tag", "mixit", "--stage", 6, "--stop-stage", 6)
    assert ("to change it, copy" in mine.run(*options, env=env)) == (name != "timit_demand")
    assert "method: mixit" in (mine / "exp/mixit/.settings.yaml").read_text()
    (mine / ".python").unlink()
    assert "export PULSE_PYTHON=" in mine.run(*options, env=env, fails=True)


@pytest.mark.slow
def test_librispeech_and_a_sweep_over_seeds(corpora, tmp_path):
    recipe = copy_of("librispeech_demand", tmp_path)
    for seed in range(14):
        part = "train-clean-5" if seed < 12 else "dev-clean-2"
        path = tmp_path / f"mini/LibriSpeech/{part}/{seed}/7/{seed}-7-0000.flac"
        write(path, calls(1.5, seed)[8000:], subtype="PCM_16")
    env = corpora | {"MINI_LIBRISPEECH": str(tmp_path / "mini")}
    flags = f"{TINY} --max-steps 4"
    # The sweep would be refused if it gave these tags any other settings.
    for seed in (0, 1):
        options = ("--conf", CONF / "pulse_remix.yaml", "--tag", f"sweep-pulse_remix-seed{seed}")
        recipe.prepare_and_run_here((), *options, "--train-args", f"{flags} --seed {seed}", env=env)
    options = ("--confs", "pulse_remix", "--seeds", "0 1", "--train-args", flags)
    recipe.run(
        *options, "--", "--speech", "false", script="utils/sweep.sh", cwd=recipe.folder, env=env
    )
    means = [
        recipe.results(f"sweep-pulse_remix-seed{seed}")["summary"]["si_snri"]["output"]["mean"]
        for seed in (0, 1)
    ]
    row = f"| sweep-pulse_remix | 2 | {np.mean(means):.2f} ({np.std(means, ddof=1):.2f}) |"
    assert means[0] != means[1] and row in (recipe / "exp/sweep.md").read_text()


@pytest.mark.slow
def test_the_demo_learns(tmp_path):
    recipe = copy_of("demo", tmp_path)
    output = recipe.run(env={"CUDA_VISIBLE_DEVICES": ""})
    assert "synthetic" in output and "report.html" in output and "WARNING" not in output
    assert recipe.results("default")["summary"]["si_snri"]["output"]["mean"] > 10
    audio = 0.2 * noise(9, 1)
    audio[4 * RATE : 5 * RATE] += calls(1, 3)
    events = Enhancer(recipe / "exp/default/model.pt").events(audio, RATE)
    assert len(events) >= 3 and all(3.9 < row["start"] < row["end"] < 5.1 for row in events)
