"""One optimisation however the batch is split, and what training tells its user."""

import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import CONF, PULSE, Recipe, calls, noise, settings, weights, write
from scipy.signal import resample_poly

from pulse.bin.main import main
from pulse.data.features import TrainingData
from pulse.inference.model import Model
from pulse.methods import pu
from pulse.methods.checks import best_bin_prior
from pulse.recipe.fit import plan_phases
from pulse.training.diagnosis import bandwidth_warnings
from pulse.training.gradients import accumulate_gradients
from pulse.training.optimizers import Optimizer
from pulse.training.phase import Objective
from pulse.training.ranks import Ranks
from pulse.training.validation import Selection, Validation, is_preferred, validate

DATA = (
    "--clip-samples 16000 --n-fft 768 --hop-length 384 --window sqrt_hann --remove-offset false "
    "--max-clips 0"
)
# A high prior and few patches put the negative term on both sides of zero. A binary mask
# would then give silence, which has no score.
BRANCHY = (
    f"{DATA} --prior 0.95 --patches 4 --batch-size 3 --steps 30 --validations 1 "
    "--pu-loss logistic --mask soft --prior-warmup 0 --gamma 1 --dropout 0 --precision float32 "
    "--optimizer adam --learning-rate 0.001"
)


@pytest.fixture(scope="module")
def dump(corpus, tmp_path_factory):
    recipe = Recipe.new(tmp_path_factory.mktemp("training") / "recipe")
    valid = ("--valid-noisy", corpus / "test-noisy", "--valid-clean", corpus / "test-clean")
    recipe.run_here(
        *corpus.options,
        *valid,
        "--clean",
        corpus / "clean",
        "--stop-stage",
        2,
        "--train-args",
        DATA,
    )
    return recipe.dump


@pytest.fixture(scope="module")
def data(dump):
    return TrainingData.open(dump)


def train(dump, folder, conf, flags):
    command = ["train", f"--dump={dump}", f"--exp={folder}", f"--conf={CONF / conf}.yaml"]
    command += flags.split()
    if "--num-nodes 2" in flags:
        subprocess.run([*PULSE, *command], check=True)
    else:
        assert main(command) == 0
    return json.loads((folder / "training.json").read_text())


def fit(phase, inspect=lambda step: None):
    optimizer = Optimizer(phase.net, phase.plan, phase.steps)
    for step in range(phase.steps):
        inspect(step)
        accumulate_gradients(phase, step, Ranks(), 0)
        optimizer.step(step)
    phase.finish()
    return phase


def gradient(phase, step, micro_batch):
    objective = accumulate_gradients(phase, step, Ranks(), micro_batch)
    return objective, torch.cat([weight.grad.flatten() for weight in phase.net.parameters()])


@pytest.mark.parametrize(
    ("conf", "flags", "warmup_terms", "coefficients"),
    [
        ("pulse", "", (0.7, 0.3), [(0, -1), (0, -1)]),
        ("pulse_unbiased", "", (0.7, 0.3), [(0, -1), (1, 1)]),
        ("pulse", "--warmup-risk convex", (1.4, 1), [(1, 1), (0, -1)]),
    ],
)
def test_the_risk_starts_after_the_warmup(data, conf, flags, warmup_terms, coefficients):
    flags += " --steps 10 --patches 2 --prior 0.7 --prior-warmup 0 --logistic-warmup 0.4 --gamma 1"
    (phase,) = plan_phases(settings(conf, f"{DATA} {flags}"), data)
    for weight in phase.net.parameters():
        weight.detach().zero_()
    batch = [torch.from_numpy(array)[None] for array in phase.example(0)]
    # Every score is 0 and every weight 1, at a prior of 0.7.
    assert (phase.terms(batch, 3) / np.log(2)).tolist() == pytest.approx(warmup_terms, rel=1e-4)
    assert phase.terms(batch, 4).tolist() == pytest.approx([0.35, 0.15], rel=1e-4)
    assert [phase.objective([0.2, -0.1], step).coefficients for step in (3, 4)] == coefficients


def test_training_descends_the_public_objective(data, monkeypatch):
    *_, phase = plan_phases(settings("pulse_cpu", DATA), data)
    monkeypatch.setattr(pu, "nnpu_objective", lambda terms, **_: (3 * terms[0], terms[1].detach()))
    assert phase.objective([0.25, 0.5], 0) == Objective((3, 0), {"loss": 0.5, "corrected": 0})


@pytest.mark.parametrize("scaling", ["mean", "variance", "none"])
def test_the_effective_prior_starts_at_a_half_and_ends_at_the_estimate(data, scaling):
    flags = f"{DATA} --steps 100 --weight-scaling {scaling} --batch-size {len(data.noisy)}"
    probe, phase = plan_phases(settings("pulse_cpu", flags), data)
    # With every bin surely noise, the negative term is mean_U w less the prior times mean_P w.
    noise, noisy = np.mean([phase.example(n)[2] for n in range(len(data.noisy))], 0)
    for estimate, effective in ((0.6, 0.6), (0.1, 0.37)):
        probe.measures[0] = estimate
        acting = [phase.prior_at(step) * noise / noisy for step in (0, 15, 30)]
        assert acting == pytest.approx([0.5, (0.5 + effective) / 2, effective], rel=0.06)
        assert phase.report().facts["effective_prior"] == pytest.approx(effective)


@pytest.mark.parametrize("conf", ["supervised", "mixit"])
def test_a_baseline_has_its_own_loss_on_patches(data, conf):
    flags, losses = f"{DATA} --net paper --dropout 0 --clip-samples 4000 --precision float32", []
    for patches in (400, 0):
        torch.manual_seed(0)
        *_, phase = plan_phases(settings(conf, f"{flags} --patches {patches}"), data)
        with torch.no_grad():
            losses.append(phase.terms([torch.tensor(a)[None] for a in phase.example(0)], 0).item())
    assert losses[0] == pytest.approx(losses[1], rel=0.15)


def test_bfloat16_gives_nearly_the_same_gradient(data, monkeypatch):
    monkeypatch.setattr("pulse.training.phase.has_bfloat16", lambda device: True)
    found = []
    for precision in ("float32", "bfloat16"):
        torch.manual_seed(0)
        flags = f"{DATA} --prior 0.3 --batch-size 1 --precision {precision}"
        found.append(gradient(plan_phases(settings("pulse_cpu", flags), data)[-1], 500, 0)[1])
    assert 0 < (found[0] - found[1]).norm() < 0.3 * found[0].norm()


def test_a_mask_that_stays_constant_stops_training_and_the_best_checkpoint_is_kept(
    dump, tmp_path, monkeypatch
):
    monkeypatch.setattr("pulse.recipe.fit._STEPS_TO_LEARN", 5)
    # High-pass filtering keeps nearly every bin, and is no collapse.
    kept = iter([(0.3, 0.3), (0.99, 0.5), (1, 1), (1, 1)])
    monkeypatch.setattr(Selection, "validate", lambda *_: Validation([], *next(kept)))
    flags = f"{DATA} --steps 40 --patches 1 --batch-size 1 --prior 0.5 --select last"
    summary = train(dump, tmp_path, "pulse_cpu", flags)
    assert (summary["selected_step"], summary["history"][-1]["step"]) == (10, 20)
    (warning,) = summary["warnings"]
    assert "stopped at step 20 of 40 with a constant mask that keeps nearly" in warning
    assert "the prior is too low" in warning and not summary["collapsed"]


def test_accumulation_gives_the_whole_batchs_gradient_on_both_branches(data):
    torch.manual_seed(0)
    (phase,) = plan_phases(settings("pulse_cpu", BRANCHY), data)
    branches = set()

    def compare(step):
        (objective, whole), (_, parts) = gradient(phase, step, 3), gradient(phase, step, 1)
        assert (whole - parts).norm() < 1e-3 * whole.norm()
        branches.add(objective.coefficients)

    fit(phase, compare)
    assert branches == {(1, 1), (0, -1)}


@pytest.mark.slow
def test_two_ranks_give_the_weights_and_the_score_of_one(dump, data, tmp_path):
    torch.manual_seed(0)
    (phase,) = plan_phases(settings("pulse_cpu", BRANCHY), data)
    disagreements = []

    def note_the_branches_of_ranks_alone(step):
        signs = set()
        for slots in ((0, 2), (1,)):
            examples = [phase.example(3 * step + slot) for slot in slots]
            batch = [torch.from_numpy(np.stack(column)) for column in zip(*examples, strict=True)]
            signs.add(bool(phase.terms(batch, step)[1] < 0))
        disagreements.append(len(signs) == 2)

    fit(phase, note_the_branches_of_ranks_alone)
    assert any(disagreements)
    one, two = (train(dump, tmp_path / n, "pulse_cpu", f"{BRANCHY} --num-nodes {n}") for n in "12")
    assert (one["ranks"], two["ranks"], len(data.valid_noisy)) == (1, 2, 5)
    alone, shared = (weights(tmp_path / n / "model.pt") for n in "12")
    # Where a gradient is nearly zero, Adam makes a step of its rounding.
    assert (alone - shared).abs().quantile(0.999) < 1e-4
    assert abs(one["validation_score"] - two["validation_score"]) < 1e-3


def test_the_checkpoint_with_the_best_validation_is_the_model(dump, tmp_path):
    flags = f"{DATA} --steps 24 --validations 8 --learning-rate 0.2 --schedule constant"
    summary = train(
        dump, tmp_path, "supervised_compact", f"{flags} --select si_snri --keep-snapshots true"
    )
    scores = {
        line["step"]: line["valid_si_snri"]
        for line in summary["history"]
        if "valid_si_snri" in line
    }
    best = max(scores, key=scores.get)
    assert summary["selected_step"] == best != 24
    assert weights(tmp_path / "model.pt").equal(weights(tmp_path / f"snapshots/{best:08d}.pt"))


def test_with_no_references_an_eroded_model_loses_and_a_like_one_wins(data, model):
    def judged(bias):
        loaded = Model.load(model)
        with torch.no_grad():
            loaded.net.head.bias[:4] += bias
        return validate(loaded, data, "exchange", Ranks())

    best = judged(0)
    assert is_preferred(judged(0.05), best, "exchange")
    assert not is_preferred(judged(8), best, "exchange")
    assert not is_preferred(replace(best, collapse="keeps"), best, "exchange")


def test_mixit_has_three_outputs(data):
    (phase,) = plan_phases(settings("mixit"), data)
    assert phase.net(torch.rand(1, 4, 513)).shape == (1, 3, 4, 513)


@pytest.mark.parametrize(("prior", "symptom"), [(0.99, "removes"), (0.01, "keeps")])
def test_a_collapse_is_reported_and_the_stages_finish(copied, prior, symptom):
    flags = f"{DATA} --steps 100 --patches 2 --input-norm none --init default --prior-warmup 0"
    options = ("--conf", "conf/pulse_cpu.yaml", "--stage", 3)
    log = copied.run_here(*options, "--train-args", f"{flags} --prior {prior}")
    output = copied.run(*options, "--stop-stage", 3, "--prior", prior, "--train-args", flags)
    for text in (log, output, (copied / "exp/pulse_cpu/RESULTS.md").read_text()):
        assert f"collapsed: it {symptom} nearly every bin. Likely cause: its input is" in text
    assert copied.results("pulse_cpu")["run"]["selected_by"] == "last"


def test_the_best_bin_estimate_finds_a_known_prior():
    scores = np.linspace(-12, 12, 480)
    noise, signal = (np.exp(-0.5 * (scores - mean) ** 2) for mean in (2, -3))
    noise, signal = noise / noise.sum(), signal / signal.sum()
    assert best_bin_prior(noise, 0.7 * noise + 0.3 * signal) == pytest.approx(0.7, abs=0.02)


@pytest.fixture(scope="module")
def larger(tmp_path_factory):
    """Dumps of noisy clips, two sets of noise, and noise with no top band."""
    folder = tmp_path_factory.mktemp("larger")
    for seed in range(80):
        write(folder / f"noisy/{seed}.wav", calls(1, seed) + noise(1, seed))
        write(folder / f"noise/{seed}.wav", noise(1, 100 + seed))
        write(folder / f"other/{seed}.wav", noise(1, 200 + seed))
        write(folder / f"narrow/{seed}.wav", resample_poly(noise(1, seed), 1, 2), 8000)

    def prepare(noisy, noise):
        recipe = Recipe.new(folder / f"{noisy}-{noise}")
        recipe.run_here(
            "--noisy",
            noisy,
            "--noise",
            noise,
            "--stop-stage",
            2,
            "--train-args",
            f"{DATA} --holdout 0.2",
        )
        return TrainingData.open(recipe.dump)

    return prepare


@pytest.mark.parametrize(
    ("noisy", "noise", "expected"),
    [
        ("noisy", "noise", []),
        ("noise", "noisy", ["look swapped"]),
        ("other", "noise", ["sound alike"]),
    ],
)
def test_folders_that_look_swapped_or_alike(larger, noisy, noise, expected):
    torch.manual_seed(0)
    data = larger(noisy, noise)
    _, probe, teacher, _ = plan_phases(settings("pulse_remix", f"{DATA} --prior auto"), data)
    warnings = fit(probe).report().warnings + bandwidth_warnings(data, 16_000)
    assert [
        warning.split(":")[0].removeprefix("The two folders ") for warning in warnings
    ] == expected
    assert expected or 0.3 < teacher.prior < 0.9


def test_folders_that_differ_in_bandwidth(larger):
    data = larger("noisy", "narrow")
    (warning,) = bandwidth_warnings(data, 16_000)
    assert "the noise-only recordings have almost nothing above about 4." in warning
    (warning,) = bandwidth_warnings(replace(data, noisy=data.noise, noise=data.noisy), 16_000)
    assert "the noisy recordings have almost nothing" in warning
