"""Starting from a trained model, and the other things that settle a call's settings."""

import json
import re
import shutil

import pytest
import torch
import yaml
from helpers import TINY, settings, weights

from pulse import PulseError, PulseWarning, train
from pulse.config.parsing import DEFAULT_CONF, parse_settings
from pulse.config.scale import USUAL_SCALE
from pulse.inference.model import FORMAT
from pulse.io.tensors import save_tensors
from pulse.nets import build_net
from pulse.recipe.experiment import Experiment
from pulse.recipe.init_model import InitModel
from pulse.recipe.settling import default_conf, settle
from pulse.recipe.template import CONFS

GAINED = ("remove_offset", "robust_floor", "link_channels", "faults", "max_clips")
GAINED += ("strided", "variations")
SHORT = f"{TINY} --max-steps 2 --batch-size 2".split()


def write_model(path, conf="default", flags="", outputs=1, **stored):
    """An untrained one, which lacks the keys that the released ones lack."""
    chosen = USUAL_SCALE.fit(settings(conf, f"--n-fft 128 --hop-length 64 {flags}"))
    values = {key: value for key, value in chosen.flat().items() if key not in GAINED}
    net = build_net(chosen.from_flat(values), outputs).eval()
    content = {"settings": values | stored, "outputs": outputs, "weights": net.state_dict()}
    save_tensors(path, FORMAT, 1, content)
    return net


def settled(folder, conf="default", flags="", model="start.pt"):
    arguments = [f"--conf={CONFS[conf]}", *flags.split()]
    return settle(Experiment(folder / "exp"), arguments, ["noisy=x"], model and folder / model)


def test_the_model_sets_the_rate_the_stft_and_the_net_and_the_yaml_the_rest(tmp_path):
    write_model(tmp_path / "start.pt", "pulse_remix", "--sample-rate 8000 --width 8 --window hann")
    found = settled(tmp_path, flags="--width 8 --n-fft auto --frame-seconds 0.015").flat()
    taken = {"sample_rate": 8000, "n_fft": 128, "window": "hann", "width": 8, "fine_layers": 0}
    own = {"method": "open_remix", "faults": True, "mask_exponent": 1.3}
    assert found.items() >= (taken | own | {"robust_floor": False}).items()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("default", "mixit_compact"),
        ("mixit_compact", "default"),
        ("supervised", "mixit"),
        ("pulse", "pulse_cpu"),
        ("pulse_live", "pulse_live"),
        ("default", "extraction"),
    ],
)
def test_the_new_net_starts_with_the_signals_scores(tmp_path, first, second):
    flags = "--frame-seconds 0 --robust-floor false"
    old = write_model(tmp_path / "start.pt", first, flags, outputs=1 + 2 * ("mixit" in first))
    new = build_net(settled(tmp_path, second, "--patches 0"), 1 + 2 * ("mixit" in second))
    InitModel(tmp_path / "start.pt").load_into(new)
    # In training the gate is open.
    new.train(second == "extraction")
    magnitude = 1 + torch.rand(1, 12, 65, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(new(magnitude)[:, 0], old(magnitude)[:, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("stored", "flags", "message"),
    [
        ({"net": "causal"}, "", "its net is causal, and the settings ask for compact.*pulse_live"),
        ({"net": "theirs:Net"}, "", "if you trust its code.*set 'net: theirs:Net'"),
        ({}, "--sample-rate 8000", "trained with sample_rate 16000.*with 8000"),
        ({}, "--robust-floor true", "trained with robust_floor False"),
        ({}, "--frame-seconds 0.1", "trained with frame_seconds 0.008"),
        ({"width": 8}, "", "does not fit.*has shape"),
        ({"fine_layers": 2}, "", "only one of the two nets has 'fine.1.bias'"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(tmp_path, stored, flags, message):
    write_model(tmp_path / "start.pt", **stored)
    with pytest.raises(PulseError, match=f"start.pt: .*{message}"):
        settled(tmp_path, flags=flags)
    assert not (tmp_path / "exp").exists()


def test_a_missing_or_damaged_model_is_refused_before_stage_0(pulse, corpus, tmp_path):
    write_model(path := tmp_path / "cut.pt")
    path.write_bytes(path.read_bytes()[:5000])
    for name, cause in (("cut.pt", "damaged"), ("gone.pt", "cannot be read")):
        options = "--exp", tmp_path, "--init-model", tmp_path / name
        status, _, said = pulse("learn", *options, *corpus.options)
        assert status == 1 and f"{name}: {cause}" in said and not (tmp_path / "data").exists()


@pytest.mark.slow
def test_adapting_starts_from_the_weights_and_needs_the_file_no_more(pulse, corpus, tmp_path):
    write_model(start := tmp_path / "start.pt", flags="--sample-rate 8000")
    command = "learn", "--exp", tmp_path / "exp", *SHORT, "--learning-rate", 1e-9
    status, _, said = pulse(*command, *corpus.options, "--init-model", start)
    assert status == 0 and "all sound above 4 kHz will be removed" in said
    assert torch.allclose(weights(tmp_path / "exp/model.pt"), weights(start), atol=1e-6)
    assert "start.pt" not in (tmp_path / "exp/identity.json").read_text()

    moved = start.rename(tmp_path / "moved.pt")
    assert "Resuming at" in pulse(*command, "--init-model", start, "--max-steps", 3)[2]
    shutil.rmtree(tmp_path / "exp/init")
    for options in ((), ("--init-model", start), ("--init-model", moved)):
        assert "model.pt is up to date" in pulse(*command, "--max-steps", 3, *options)[2]
    write_model(start, flags="--sample-rate 8000")
    assert "it started from other weights" in pulse(*command, "--init-model", start)[2]
    with pytest.raises(PulseError, match=r"it started from other weights.*a new exp="):
        train(exp=tmp_path / "exp", init_model=start)


@pytest.mark.slow
def test_run_sh_remembers_the_model_and_the_targets_yaml(recipe, corpus, tmp_path):
    write_model(tmp_path / "start.pt")
    for name, kind in (("wren", "noisy"), ("wind", "noise")):
        shutil.copytree(corpus / kind, tmp_path / "classes" / name)
    data = "--recordings", "classes", "--target", "wren", "--init-model", "start.pt"
    options = "--train-args", " ".join(SHORT), "--nj", 1
    assert "those of conf/extraction.yaml" in recipe.run(*data, *options, "--stop-stage", 0)
    (tmp_path / "start.pt").unlink()
    recipe.run(*options, "--stage", 1, "--stop-stage", 3)
    found = yaml.safe_load((recipe / "exp/default/config.yaml").read_text())
    assert (found["method"], found["n_fft"]) == ("extraction", 128)


def test_a_target_chooses_extraction_unless_the_user_or_the_experiment_has_chosen(tmp_path):
    def chosen(flags=(), data=("target=wren",)):
        return default_conf(DEFAULT_CONF, Experiment(tmp_path), flags, data, said.append).stem

    said = []
    assert chosen(data=["noisy=x"]) == chosen(["--method=remix"]) == chosen(data=[]) == "default"
    assert not said and chosen() == "extraction" and said
    (tmp_path / "model.pt").touch()
    for method, conf in (("open_remix", "default"), ("extraction", "extraction")):
        record = {"format_version": 1, "settings": {"method": method}}
        (tmp_path / "identity.json").write_text(json.dumps(record))
        assert chosen() == chosen(data=[]) == conf


def test_python_says_that_a_target_chose_extraction(tmp_path):
    with pytest.warns(PulseWarning, match="extraction.yaml"), pytest.raises(PulseError):
        train(recordings="field", target="wren", exp=tmp_path, ngpu=-1)


@pytest.mark.slow
def test_an_experiment_goes_on_without_the_keys_that_its_yaml_has_gained(pulse, corpus, tmp_path):
    def without_them(text):
        return re.sub(rf'^ *"?({"|".join(GAINED)})"?:.*\n', "", text, flags=re.MULTILINE)

    text = re.sub(r"crop_frames: \d+", "crop_frames: 24", without_them(DEFAULT_CONF.read_text()))
    (old := tmp_path / "old.yaml").write_text(re.sub(r"\nsteps: \d+", "\nsteps: 7000", text))
    flags = re.sub(r"--steps \d+", "", " ".join(SHORT)).split()
    command = "learn", "--exp", tmp_path, *corpus.options, *flags
    assert pulse(*command, "--conf", old)[0] == 0
    (config := tmp_path / "config.yaml").write_text(without_them(config.read_text()))
    record = json.loads((identity := tmp_path / "identity.json").read_text())
    record["settings"] = {k: v for k, v in record["settings"].items() if k not in GAINED}
    identity.write_text(json.dumps(record))

    assert "model.pt is up to date" in (log := pulse(*command)[2]) and "steps stays 7000" in log
    # Resuming writes both files anew.
    assert "Resuming at" in pulse(*command, "--max-steps", 3)[2]
    assert "model.pt is up to date" in pulse(*command, "--max-steps", 3)[2]
    assert len(list(tmp_path.glob("dump/*"))) == 1
    assert not parse_settings([f"--conf={config}"]).clips.max_clips
    for choice in (("--faults", "true"), ("--conf", shutil.copy(DEFAULT_CONF, old))):
        assert "faults was False and is now True" in pulse(*command, "--max-steps", 3, *choice)[2]
