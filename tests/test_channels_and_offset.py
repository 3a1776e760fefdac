"""Channels that share a mask, recordings of many channels, and the DC offset."""

import tracemalloc

import numpy as np
import onnxruntime
import pytest
from helpers import RATE, calls, decibels, noise

from pulse import Enhancer
from pulse.dsp.channels import frame_levels, linked_scores
from pulse.dsp.offset import CausalOffsetFilter, without_offset
from pulse.dsp.resample import resample
from pulse.inference.model import HARM_NET_PREFIX, Model, new_harm_net
from pulse.inference.streaming import Streamer

SOUND = calls(3)
STEREO = np.stack([SOUND + 0.3 * noise(3, 0), 0.1 * SOUND + 0.3 * noise(3, 4)])
FILTERS = {
    "centred": lambda audio: without_offset(audio, 768),
    "causal": lambda audio: CausalOffsetFilter(768)(audio),
}


@pytest.fixture(scope="module")
def models(model, live_model, tmp_path_factory):
    """With both keys on, and a harm net."""
    paths = {kind: tmp_path_factory.mktemp(kind) / "model.pt" for kind in FILTERS}
    for source, path in zip((model, live_model), paths.values(), strict=True):
        old = Model.load(source)
        weights = new_harm_net(old.settings).state_dict()
        extras = {HARM_NET_PREFIX + name: value for name, value in weights.items()}
        changed = old.settings.changed(remove_offset=True, link_channels=True)
        Model(old.net, changed, extras if source == model else {}).save(path)
    return paths


@pytest.mark.parametrize("kind", FILTERS)
def test_an_offset_goes_with_no_step_and_low_sounds_and_silence_stay(kind):
    remove = FILTERS[kind]
    assert np.abs(remove(np.full(20_001, 0.05, "f"))).max() < 1e-7
    hum = np.sin(2 * np.pi * 25 * np.arange(3 * RATE) / RATE).astype("f")
    assert np.abs(remove(hum + 0.05) - hum)[RATE:-RATE].max() < 2e-3
    assert not remove((hum + 0.05) * np.repeat([1, 0, 1], RATE))[RATE + 400 : -RATE - 400].any()


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("rate", [RATE, 44_100])
def test_an_offset_changes_nothing_and_leaves_no_seam(models, kind, rate):
    audio = resample(np.tile(STEREO, 2), RATE, rate)
    whole = Enhancer(models[kind], piece_seconds=100)(audio, rate)
    shifted = Enhancer(models[kind], piece_seconds=2)(audio + np.float32([[0.05], [-0.2]]), rate)
    assert decibels(shifted - whole, whole) < -80


def test_linked_channels_keep_their_balance_unless_each_is_wanted_alone(models):
    def lower_on_the_right(**options):
        left, right = Enhancer(models["centred"], **options)(STEREO, RATE) @ SOUND
        return 20 * np.log10(left / right)

    assert abs(lower_on_the_right() - 20) < 1 < abs(lower_on_the_right(link_channels=False) - 20)
    alone = Enhancer(models["centred"], link_channels=False)
    assert np.allclose(alone(STEREO, RATE)[1], alone(STEREO[1], RATE), atol=1e-6)


def test_a_sound_at_one_microphone_is_kept_and_a_dead_one_has_no_say(models):
    scores, magnitude = np.float32([[[3, -1]], [[2, 4]], [[-9, -9]]]), np.ones((3, 1, 2))
    magnitude[2] = 1e-4
    assert linked_scores(scores, frame_levels(magnitude)).tolist() == [[2, -1]]
    ticks = np.where(np.arange(3 * RATE) % 5000, 0, 2**-15)
    audio = np.stack([STEREO[0], 0 * SOUND, 0 * SOUND + 0.25, ticks]).astype("f")
    enhancer = Enhancer(models["centred"])
    assert np.allclose(enhancer(audio, RATE)[0], enhancer(audio[0], RATE), atol=1e-6)


@pytest.mark.parametrize("rate", [RATE, 44_100])
def test_live_audio_is_linked_and_loses_its_offset_as_a_file_does(models, rate):
    enhancer = Enhancer(models["causal"], keep_above_band=rate > RATE, max_attenuation_db=20)
    audio = resample(STEREO, RATE, rate) + 0.05
    audio[1, rate : 2 * rate] = 0
    stream, blocks = enhancer.live(rate, 2), np.split(audio, [0, 1, 300, 600, 20_000], 1)
    output = np.concatenate([*map(stream, blocks), stream.finish()], 1)[:, stream.delay :]
    np.testing.assert_allclose(output, enhancer(audio, rate), atol=1e-4)


@pytest.mark.parametrize("kind", FILTERS)
def test_so_is_the_audio_of_an_onnx_graph(pulse, models, tmp_path, kind):
    assert pulse("export", "--model", models[kind], tmp_path / "a.onnx")[0] == 0
    audio = np.stack([*STEREO + 0.05, 0 * SOUND])[:, :28_801]
    expected = Enhancer(models[kind])(audio, RATE)
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    if kind == "centred":
        (output,) = session.run(None, {"audio": audio})
    else:
        facts, parts = session.get_modelmeta().custom_metadata_map, []
        hop, state = int(facts["hop_length"]), np.zeros((3, int(facts["state_size"])), "f")
        for block in np.split(audio, hop * np.array([1, 3, 50, 90]), 1)[:-1]:
            part, state = session.run(None, {"audio": block, "state": state})
            parts.append(part)
        output, expected = np.concatenate(parts, 1)[:, hop:], expected[:, : 89 * hop]
    np.testing.assert_allclose(output, expected, atol=1e-4)


@pytest.mark.parametrize("link", [True, False])
def test_many_channels_come_out_as_a_few_do(models, link):
    streamer = Streamer(Model.load(models["centred"]), piece_seconds=1.4, link_channels=link)
    stereo, columns = STEREO.T[:44_101] + 0.05, [0] * 8 + [1]
    (few, watch), (many, same) = (streamer.watched(x, 22_050) for x in (stereo, stereo[:, columns]))
    np.testing.assert_allclose(many, few[:, columns], atol=1e-5)
    assert same.worst().loss == pytest.approx(watch.worst().loss, abs=2e-4)


@pytest.mark.slow
def test_memory_depends_on_neither_length_nor_channels(models):
    def peak(seconds, channels):
        def read(start, stop):
            places = np.arange(start, min(stop, seconds * 48_000)) % len(SOUND)
            return np.repeat(STEREO[0, places, None], channels, 1)

        tracemalloc.start()
        try:
            for _ in Streamer(Model.load(models["centred"])).pieces(read, 48_000):
                pass
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert max(peak(240, 2), peak(12, 32)) < 1.3 * peak(70, 2)
