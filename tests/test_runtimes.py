"""A model's graphs, which enhance without torch, against its net in torch."""

import os
import pickle
import zipfile

import numpy as np
import onnx
import pytest
import torch
from helpers import RATE, calls, noise, settings

from pulse import Enhancer, PulseError
from pulse.config.scale import USUAL_SCALE
from pulse.dsp.stft import stft
from pulse.inference.model import HARM_NET_PREFIX, Model, new_harm_net
from pulse.inference.runtimes import OnnxRuntime
from pulse.nets import build_net
from pulse.nets.strided import StridedNet

NOISY = calls(3) + noise(3)


def untrained(conf="default"):
    torch.manual_seed(0)
    chosen = USUAL_SCALE.fit(settings(conf))
    return Model(build_net(chosen), chosen)


def has_graphs(path):
    return isinstance(Model.load(path).runtime, OnnxRuntime)


def rewritten(path, out, ending, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(ending) else old.read(name))
    return out


@pytest.mark.parametrize(
    "conf",
    "default large extraction pulse_live pulse_narrowband pulse_cpu pulse_released mixit".split(),
)
def test_the_two_runtimes_agree_at_any_length(tmp_path, conf):
    model = untrained(conf)
    if conf == "default":
        weights = new_harm_net(model.settings).state_dict()
        model.extras = {HARM_NET_PREFIX + name: value for name, value in weights.items()}
    assert model.save(tmp_path / "a.pt") and has_graphs(tmp_path / "a.pt")
    loaded = pickle.loads(pickle.dumps(Model.load(tmp_path / "a.pt")))
    assert loaded.is_live == model.is_live == (conf == "pulse_live")
    spectrum = stft(NOISY * np.repeat([1, 0, 0.01], RATE), model.stft)
    for frames in (1, 2, 3, 4, 5, 30 if "paper" in model.settings.net.net else len(spectrum)):
        assert np.abs(loaded.mask(spectrum[:frames]) - model.mask(spectrum[:frames])).max() < 1e-4
    if model.harm_net:
        found, expected = (each.all_scores(spectrum, checks=True).harm for each in (loaded, model))
        assert np.abs(found - expected).max() < 1e-4
        assert loaded.harm_net.has_features_of(loaded.runtime)


def test_saving_leaves_the_net_and_the_generator_alone_and_repeats_itself(tmp_path):
    model, state = untrained("pulse_narrowband"), torch.get_rng_state()
    for name in "ab":
        model.save(tmp_path / name)
    assert model.net.training and torch.get_rng_state().equal(state)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_export_brings_an_old_model_up_to_date(pulse, model, tmp_path):
    torch.save(torch.load(model, weights_only=True), old := tmp_path / "old.pt")
    assert pulse("export", "--model", old, new := tmp_path / "new.pt")[0] == 0
    assert has_graphs(new) and not has_graphs(old)
    assert np.allclose(Enhancer(new)(NOISY, RATE), Enhancer(old)(NOISY, RATE), atol=1e-5)
    assert "for ONNX" in pulse("export", "--model", old, new, "--mask", "binary")[2]


def test_a_net_that_traces_wrongly_is_saved_without_graphs(tmp_path, monkeypatch):
    score = StridedNet.score
    # The trace takes the length for a constant.
    monkeypatch.setattr(StridedNet, "score", lambda net, x: score(net, x) + int(x.shape[1]))
    model = untrained()
    assert not model.save(tmp_path / "a.pt") and not has_graphs(tmp_path / "a.pt")
    assert Model.load(tmp_path / "a.pt").net.head.bias.equal(model.net.head.bias)


def test_weights_that_were_edited_are_the_ones_that_run(model, tmp_path):
    loaded = Model.load(model)
    before = loaded.scores(spectrum := stft(NOISY, loaded.stft))
    loaded.net.head.bias.data[:4] += 5
    assert np.allclose(loaded.scores(spectrum), before + 5, atol=1e-3)
    edited = rewritten(model, tmp_path / "a.pt", "/data/0", lambda content: bytes(len(content)))
    assert np.abs(Model.load(edited).scores(spectrum) - before).max() > 1e-3
    assert has_graphs(rewritten(model, tmp_path / "b.pt", "", bytes))


def test_a_graph_cannot_read_another_file(model, tmp_path, monkeypatch):
    def with_outside_weights(content):
        graph = onnx.load_from_string(content)
        onnx.save(graph, "a.onnx", save_as_external_data=True, location="weights.bin")
        return (tmp_path / "a.onnx").read_bytes()

    monkeypatch.chdir(tmp_path)
    path = rewritten(model, tmp_path / "a.pt", "/net.score.onnx", with_outside_weights)
    with pytest.raises(PulseError, match=r"a\.pt: its graph refers to other files"):
        Enhancer(path)


@pytest.mark.parametrize(
    ("member", "change", "cause"),
    [
        ("model.json", lambda text: text[:9], "damaged"),
        ("model.json", lambda text: text.replace(b'version": 1', b'version": 2'), "version 2"),
        ("net.score.onnx", lambda graph: graph[:99], "cannot open its graph"),
    ],
)
def test_a_bad_attachment_is_named(model, tmp_path, member, change, cause):
    with pytest.raises(PulseError, match=rf"a\.pt: .*{cause}"):
        Enhancer(rewritten(model, tmp_path / "a.pt", member, change))(NOISY, RATE)


def test_onnx_runtime_is_told_to_send_no_telemetry(model, monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY", raising=False)
    Enhancer(model)(NOISY[:100], RATE)
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
