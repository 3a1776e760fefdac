import pytest
from helpers import CONF, settings

from pulse import PulseError
from pulse.config.parsing import parse_settings, write_yaml


def parse(tmp_path, content):
    path = tmp_path / "conf.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return parse_settings(["--conf", str(path)])


def differences(first, second):
    return {key: value for key, value in second.flat().items() if first.flat()[key] != value}


def test_pulse_yaml_is_the_paper_plus_four_switches():
    paper = settings("pulse").flat()
    assert [paper[key] for key in ("n_fft", "hop_length", "window")] == [1024, 256, "hamming"]
    assert [paper[key] for key in ("prior", "batch_size", "epochs")] == [0.7, 256, 400]
    assert [paper[key] for key in ("learning_rate", "mask", "dropout")] == [0.0018, "binary", 0.2]
    switches = differences(parse_settings([]), settings("pulse"))
    assert set(switches) == {"input_norm", "init", "weight_scaling", "logistic_warmup"}


def test_each_ablation_changes_one_thing():
    assert differences(settings("pulse"), settings("pulse_unweighted")) == {"weighted": False}
    assert differences(settings("pulse"), settings("pulse_unbiased")) == {"risk": "unbiased"}


def test_the_unbounded_risk_is_refused_only_where_it_would_be_descended():
    unbounded = "--pu-loss logistic --risk unbiased"
    with pytest.raises(PulseError, match=r"diverges; set 'risk: nnpu'"):
        settings("pulse", unbounded)
    assert settings("pulse", f"{unbounded} --logistic-warmup 1").own["risk"] == "unbiased"
    assert settings("pulse_remix", unbounded).own["risk"] == "unbiased"


@pytest.mark.parametrize("conf", sorted(path.stem for path in CONF.glob("*.yaml")))
def test_settings_survive_being_written(conf, tmp_path):
    write_yaml(tmp_path / "copy.yaml", settings(conf))
    assert parse_settings(["--conf", str(tmp_path / "copy.yaml")]) == settings(conf)


def test_flags_win_over_the_file_and_the_last_flag_wins():
    assert settings("pulse", "--prior 0.2 --prior auto").own["prior"] == "auto"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_editors_save_it(tmp_path, encoding):
    text = "# réglages\r\n\r\nlearning_rate: 1e-3\r\nprior: 0,6\r\nbatch-size:\t4"
    parsed = parse(tmp_path, text.encode(encoding))
    assert (parsed.train.learning_rate, parsed.own["prior"], parsed.train.batch_size) == (
        1e-3,
        0.6,
        4,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nlerning_rate: 1", r"conf.yaml:2: unknown key.*did you mean 'learning_rate'"),
        ("prior: 1", r"^\S+conf.yaml:1: prior: 1 must lie strictly between 0 and 1"),
        ("prior: 0", "strictly between"),
        ("seed: 1\nseed: 2", "conf.yaml:2: 'seed' is set twice"),
        ("sample_rate: 16,000", "not a whole number"),
        ("net: transformer", "not one of paper"),
        ("method: pulse", "not one of pu"),
        ("a: " + "[" * 20_000, "no lists, nesting or aliases"),
        ("a: &x 1\nb: *x", "no lists, nesting or aliases"),
        ("# x\n" * 300_000, "larger than"),
        ("#" * 70_000, "conf.yaml:1: the line is longer"),
        ("hop_length: 1000", "more than half of n_fft"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_settings_are_refused(tmp_path, text, message):
    with pytest.raises(PulseError, match=message):
        parse(tmp_path, text)
