"""The GPU's path: on a GPU where there is one, and its guards against stand-ins everywhere."""

import shlex
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import RATE, ROOT, TINY, calls, noise, settings

from pulse import Enhancer, PulseError
from pulse.data.features import TrainingData
from pulse.launch.process_group import joined_ranks
from pulse.launch.ranks import rank_starter
from pulse.recipe.fit import plan_phases
from pulse.recipe.rehearsal import RandomPhase
from pulse.training.gradients import accumulate_gradients, fitting_examples
from pulse.training.phase import Objective
from pulse.training.ranks import Ranks

CUDA = torch.device("cuda", 0)
STFT = "--n-fft 768 --hop-length 384 --window sqrt_hann"


def gradient(phase, micro_batch=0, device="cpu"):
    accumulate_gradients(phase.to(device), 0, Ranks(device=torch.device(device)), micro_batch)
    return torch.cat([weight.grad.flatten().cpu() for weight in phase.net.parameters()])


@pytest.mark.cuda
@pytest.mark.parametrize("conf", ["pulse", "pulse_cpu", "mixit", "pulse_remix", "default"])
def test_a_gpu_gives_the_cpus_gradients(finished, conf, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    chosen = settings(conf, f"--clip-samples 16000 {STFT} --batch-size 2 --precision float32")
    phase = plan_phases(chosen, TrainingData.open(finished.dump))[-1].eval()
    phase.before_step(0)
    on_cpu, on_gpu = gradient(phase), gradient(phase, device=CUDA)
    assert (on_cpu - on_gpu).norm() < 1e-2 * on_cpu.norm()


@pytest.mark.cuda
def test_a_gpu_enhances_as_the_cpu_does(model):
    audio = calls(3) + noise(3)
    on_cpu, on_gpu = (Enhancer(model, device=device)(audio, RATE) for device in ("cpu", "cuda"))
    assert np.linalg.norm(on_cpu - on_gpu) < 1e-2 * np.linalg.norm(on_cpu)


@pytest.mark.cuda
def test_the_check_and_the_recipe_run_on_every_gpu(copied):
    ngpu = ("--ngpu", torch.cuda.device_count())
    assert "GiB" in copied.run(*ngpu, script="utils/check.sh", cwd=copied.folder)
    with (copied / "cmd.sh").open("a") as cmd:
        cmd.write('decode_cmd+=" --gpu 1"\n')
    copied.run(*ngpu, "--tag", "b", "--stage", 3, "--train-args", TINY)
    assert "cuda rank" in copied.log("b")
    on_cpu, on_gpu = (copied.results(t)["summary"]["si_snri"]["output"]["mean"] for t in "ab")
    assert on_gpu == pytest.approx(on_cpu, abs=1)


@pytest.fixture
def four_gpus(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def test_two_ranks_are_never_put_on_one_gpu(four_gpus, monkeypatch, tmp_path):
    assert "--nproc-per-node=4" in rank_starter(num_nodes=2, ngpu=2)
    with pytest.raises(PulseError, match=r"16 GPU.*sees 4.*--backend slurm"):
        rank_starter(num_nodes=4, ngpu=4)
    for name, value in {"WORLD_SIZE": 5, "LOCAL_WORLD_SIZE": 5, "LOCAL_RANK": 4}.items():
        monkeypatch.setenv(name, str(value))
    with pytest.raises(PulseError, match=r"5 GPU.*sees 4"), joined_ranks(4, tmp_path):
        pass


@pytest.mark.parametrize(
    ("cause", "cure"),
    [("no kernel image is available", "TORCH=cu126"), ("device(s) is/are busy", "nvidia-smi")],
)
def test_a_gpu_that_torch_cannot_use_gets_the_cure(four_gpus, monkeypatch, tmp_path, cause, cure):
    def fail(device):
        raise RuntimeError(f"CUDA error: {cause}\nCUDA kernel errors might be reported later")

    monkeypatch.setattr(torch.cuda, "set_device", fail)
    with pytest.raises(PulseError) as error, joined_ranks(1, tmp_path):
        pass
    assert cause in str(error.value) and cure in str(error.value)


@pytest.mark.parametrize(("gibibytes", "examples"), [(7.8, 4), (15.8, 9), (79.2, 16)])
def test_the_micro_batch_is_sized_from_the_card(monkeypatch, gibibytes, examples):
    card = SimpleNamespace(total_memory=int(gibibytes * 2**30))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    assert fitting_examples(RandomPhase(256, 197, 513), CUDA) == examples


class Cramped(RandomPhase):
    """Runs out of memory on more than `room` examples, in one of the two passes."""

    def __init__(self, where, coefficients):
        super().__init__(batch_size=7, frames=20, bins=20)
        self.where, self.coefficients, self.room, self.failures = where, coefficients, 7, 0

    def terms(self, batch, step):
        def allocate(*_):
            if len(batch[0]) > self.room:
                self.failures += 1
                raise torch.OutOfMemoryError

        terms = super().terms(batch, step)
        terms.register_hook(allocate) if self.where == "backward" else allocate()
        return terms

    def objective(self, terms, step):
        return Objective(self.coefficients)


@pytest.mark.parametrize("where", ["forward", "backward"])
@pytest.mark.parametrize("coefficients", [(1.0, 1.0), (0.0, -1.0)])
def test_out_of_memory_halves_the_micro_batch_and_keeps_the_gradient(where, coefficients):
    phase = Cramped(where, coefficients).eval()
    whole = gradient(phase, 7)
    phase.room = 2
    for _ in range(2):
        assert (gradient(phase, 7) - whole).norm() < 1e-4 * whole.norm()
    assert phase.failures == 2
    phase.room = 0
    with pytest.raises(PulseError, match="too little free memory for one example"):
        gradient(phase)


def test_make_installs_the_chosen_build_of_torch_first_and_once(need, tmp_path):
    need(shutil.which("make"), "make is not installed")
    (tools := tmp_path / "tools").mkdir()
    shutil.copy(ROOT / "tools/Makefile", tools)
    (tmp_path / "setup.py").touch()
    (tools / "venv/bin").mkdir(parents=True)
    (tools / "venv/bin/python").symlink_to(shutil.which("true"))

    def installs(*variables):
        output = subprocess.check_output(["make", *variables], cwd=tools, text=True)
        return [shlex.split(line)[5:7] for line in output.splitlines() if "pip install" in line]

    project = ["--editable", ".."]
    assert installs("TORCH=cpu") == [
        ["--upgrade", "pip"],
        ["--index-url", "https://download.pytorch.org/whl/cpu"],
        project,
    ]
    assert installs("TORCH=cpu") == installs() == []
    assert installs("TORCH=cu126")[1] == ["--index-url", "https://download.pytorch.org/whl/cu126"]
