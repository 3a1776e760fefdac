import numpy as np
import onnxruntime
import pytest
import soundfile
import torch
from helpers import RATE, calls, decibels, noise, settings, write

from pulse import Enhancer, PulseError, PulseWarning
from pulse.dsp.resample import resample
from pulse.dsp.stft import stft
from pulse.inference.detection import EventDetector
from pulse.inference.model import HARM_NET_PREFIX, Model, new_harm_net
from pulse.labels import read_labels
from pulse.nets import build_net

NOISY = calls(12) + noise(12)


@pytest.fixture
def enhance(pulse, model):
    return lambda *arguments: pulse("enhance", "--model", model, *arguments)


def untrained(path, conf):
    torch.manual_seed(0)
    Model(build_net(settings(conf)), settings(conf)).save(path)
    return path


def test_a_tree_keeps_its_structure_and_a_bad_file_stops_nothing(enhance, tmp_path):
    files = {
        "a b/-é.wav": (np.stack([NOISY, NOISY[::-1]], 1), 44_100, "PCM_24"),
        "c/-é.FLAC": (NOISY[:9001], 8000, "PCM_16"),
        "silence.wav": (np.zeros(5000), RATE, "FLOAT"),
        "ten.wav": (NOISY[:10], 48_000, "FLOAT"),
        "empty.wav": (np.zeros(0), RATE, "PCM_16"),
    }
    for name, content in files.items():
        write(tmp_path / "in" / name, *content)
    (tmp_path / "in/bad.wav").write_text("not audio")
    status, _, messages = enhance(tmp_path / "in", tmp_path / "out")
    assert status == 1 and "bad.wav: cannot be read" in messages and "5 of 6" in messages
    assert "above 8 kHz" in messages
    for name, (audio, rate, subtype) in files.items():
        output, output_rate = soundfile.read(tmp_path / "out" / name)
        assert (output.shape, output_rate) == (audio.shape, rate)
        assert soundfile.info(tmp_path / "out" / name).subtype == subtype
        assert output.any() == audio.any()


def test_a_wav_scp_names_outputs_by_key_and_inside_the_folder(enhance, tmp_path):
    source = write(tmp_path / "a.wav", NOISY[:RATE])
    (tmp_path / "wav.scp").write_text(f"one {source}\n../two cat {source} |\n")
    assert enhance(tmp_path / "wav.scp", tmp_path / "out")[0] == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["_.-two.wav", "one.wav"]


@pytest.mark.parametrize("out", ["in/a.wav", "in", "link.wav"])
def test_the_input_is_never_overwritten(enhance, tmp_path, out):
    before = (source := write(tmp_path / "in/a.wav", NOISY[:RATE])).read_bytes()
    (tmp_path / "link.wav").symlink_to(source)
    assert "never overwritten" in enhance(source, tmp_path / out)[2]
    assert source.read_bytes() == before


def test_the_output_and_the_removed_noise_sum_to_the_input(enhance, tmp_path):
    source = write(tmp_path / "a.wav", NOISY, 22_050)
    enhance(source, tmp_path / "kept.wav", "--noise-out", tmp_path / "removed.wav")
    kept, removed = (soundfile.read(tmp_path / name)[0] for name in ("kept.wav", "removed.wav"))
    assert np.allclose(kept + removed, NOISY, atol=1e-6) and decibels(removed, NOISY) > -20


@pytest.mark.parametrize(("suffix", "cure"), [("wav", "float samples"), ("flac", "lowered by")])
def test_clipping_is_avoided_and_told(enhance, tmp_path, suffix, cure):
    # Band-limiting a clipped call makes it overshoot.
    loud = (40 * resample(calls(2), RATE, 48_000)).clip(-1, 0.999)
    source, out = write(tmp_path / "a.wav", loud, 48_000, "PCM_16"), tmp_path / f"b.{suffix}"
    assert cure in enhance(source, out, "--mask", "binary")[2]
    magnitudes = np.abs(soundfile.read(out)[0])
    assert magnitudes.max() > 1 if suffix == "wav" else 0.99 < magnitudes.max() < 0.9995


def test_the_level_is_kept_and_the_attenuation_can_be_limited(model):
    enhancer, alone = Enhancer(model), noise(4, 77)
    assert np.allclose(enhancer(NOISY / 1000, RATE) * 1000, enhancer(NOISY, RATE), atol=1e-4)
    assert decibels(enhancer(alone, RATE), alone) < -3
    assert -2 < decibels(Enhancer(model, max_attenuation_db=2)(alone, RATE), alone) < -0.5


def test_sound_above_the_band_is_removed_unless_it_is_asked_for(model):
    tone = np.hanning(48_000) * np.sin(2 * np.pi * 12_000 * np.arange(48_000) / 48_000)
    assert decibels(Enhancer(model)(tone, 48_000), tone) < -60
    assert decibels(Enhancer(model, keep_above_band=True)(tone, 48_000) - tone, tone) < -60


@pytest.mark.parametrize("rate", [8000, RATE, 44_100, 48_000])
def test_pieces_leave_no_seam(model, rate):
    audio = resample(NOISY * np.repeat([1, 0, 0.01, 3], 3 * RATE), RATE, rate)
    whole, pieces = (Enhancer(model, piece_seconds=s)(audio, rate) for s in (100, 1))
    assert decibels(pieces - whole, whole) < -80


def test_16_bits_are_rounded_to_the_nearest(enhance, tmp_path):
    source = write(tmp_path / "in.wav", 0.3 * NOISY[:RATE], subtype="PCM_16")
    enhance("--max-attenuation-db", 0, source, tmp_path / "out.wav")
    assert np.array_equal(soundfile.read(tmp_path / "out.wav")[0], soundfile.read(source)[0])


def test_arrays_and_tensors_keep_their_type_and_shape(model):
    enhancer, stereo = Enhancer(model), np.stack([NOISY, NOISY / 2])[:, :RATE]
    tensor = enhancer(torch.tensor(stereo, dtype=torch.float64), RATE)
    assert tensor.dtype == torch.float64 and np.allclose(tensor, enhancer(stereo, RATE))
    assert np.allclose(tensor[0], enhancer(stereo[0], RATE), atol=1e-5)
    for bad in (stereo.T, stereo.astype(np.int16), stereo * np.nan, [0.5]):
        with pytest.raises(PulseError):
            enhancer(bad, RATE)


@pytest.mark.parametrize(("scale", "value"), [(1, 1e30), (1, -500), (2**15, 1e9)])
def test_a_corrupt_sample_in_an_array_is_read_as_zero(model, scale, value):
    enhancer, spoilt, mended = Enhancer(model), scale * NOISY, scale * NOISY
    spoilt[5 * RATE], mended[5 * RATE] = value, 0
    with pytest.warns(PulseWarning, match="first at 5.00 s") as caught:
        assert np.array_equal(enhancer(spoilt, RATE), enhancer(mended, RATE))
        assert enhancer.events(spoilt, RATE) == enhancer.events(mended, RATE)
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert spoilt[5 * RATE] == np.float32(value)


@pytest.mark.parametrize("form", ["audacity", "raven"])
def test_detected_events_read_back_as_labels(tmp_path, form):
    scores = np.full((300, 257), 5.0)
    scores[100:150, 40:50] = scores[200:210, 10:20] = -5
    detector = EventDetector(frame_seconds=0.01, bin_hz=31.25)
    detector.add(scores[:120])
    detector.add(scores[120:])
    detector.write(tmp_path / "a.txt", form, 3.0)
    (events,) = read_labels(tmp_path / "a.txt").events.values()
    assert [(event.start, event.end) for event in events] == [(0.995, 1.495), (1.995, 2.095)]


def test_labels_mark_each_call(enhance, tmp_path):
    """This model is too briefly trained to leave the noise unmarked: the demo's test asks that."""
    audio, time = 0.2 * noise(9, 1), np.arange(9 * RATE) / RATE
    whistles = [(3.6, 3.8), (4, 4.2), (4.4, 4.7), (4.9, 5)]
    for start, end in whistles:
        audio += 0.1 * np.sin(2 * np.pi * 2000 * time) * (start < time) * (time < end)
    enhance(write(tmp_path / "a.wav", audio), tmp_path / "b.wav", "--labels", "audacity")
    (events,) = read_labels(tmp_path / "b.labels.txt").events.values()
    for whistle in whistles[1:-1]:  # The outer ones may run into noise that is left.
        assert any(np.allclose((e.start, e.end), whistle, atol=0.05) for e in events)


def test_recordings_with_one_stem_get_labels_of_their_own(enhance, tmp_path):
    for name in ("a.wav", "a.flac", "b.wav"):
        write(tmp_path / "in" / name, NOISY[:RATE], RATE, "PCM_16")
    enhance(tmp_path / "in", tmp_path / "out", "--labels", "audacity")
    names = sorted(path.name for path in tmp_path.glob("out/*.txt"))
    assert names == ["a.flac.labels.txt", "a.wav.labels.txt", "b.labels.txt"]


@pytest.mark.parametrize("conf", ["trained", "pulse_cpu", "mixit"])
def test_onnx_matches_torch_at_any_length(pulse, model, tmp_path, conf):
    path = model if conf == "trained" else untrained(tmp_path / "model.pt", conf)
    assert pulse("export", "--model", path, tmp_path / "a.onnx", "--mask", "soft")[0] == 0
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    for length in (1, 10, 256, 4097, 150_000 if conf == "trained" else 9000):
        audio = NOISY[None, 5000 : 5000 + length]
        (output,) = session.run(None, {"audio": audio})
        assert np.abs(output - Enhancer(path, mask="soft")(audio, RATE)).max() < 1e-4


def test_a_file_that_is_no_model_is_named(enhance, pulse, finished, tmp_path):
    source = write(tmp_path / "a.wav", NOISY[:RATE])
    for path in (source, tmp_path / "gone.pt", *finished.folder.glob("exp/a/checkpoints/*.pt")):
        status, _, message = pulse("enhance", "--model", path, source, tmp_path / "b.wav")
        assert status == 1 and message.startswith(f"ERROR: {path}: ") and message.count("\n") == 1


def test_a_last_frame_of_padding_does_not_mislead_the_harm_net():
    torch.manual_seed(0)
    own = settings()
    weights = new_harm_net(own).state_dict()
    model = Model(build_net(own), own, {HARM_NET_PREFIX + key: w for key, w in weights.items()})
    spectrum = stft(noise(3, 1)[:46_080], own.stft)
    whole = model.all_scores(spectrum, checks=True).harm
    spectrum[-1] *= 1e-3
    assert np.allclose(model.all_scores(spectrum, checks=True).harm[:100], whole[:100], atol=1e-5)
