from dataclasses import make_dataclass

import pytest
from helpers import CONF, ROOT, settings

from pulse import PulseError
from pulse.bin.main import main
from pulse.config.parsing import parse_settings, write_yaml
from pulse.config.settings import ClipSettings, as_stored


def parse(tmp_path, content):
    path = tmp_path / "conf.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return parse_settings(["--conf", str(path)])


def differences(first, second):
    return {key: value for key, value in second.flat().items() if first.flat()[key] != value}


def test_pulse_yaml_is_the_paper_but_for_the_departures_that_the_docs_explain():
    paper = settings("pulse").flat()
    assert [paper[key] for key in ("n_fft", "hop_length", "window")] == [1024, 256, "hamming"]
    assert [paper[key] for key in ("batch_size", "epochs", "dropout")] == [128, 400, 0.2]
    assert [paper[key] for key in ("pu_loss", "logistic_warmup", "mask")] == [
        "sigmoid",
        0,
        "binary",
    ]
    page = (ROOT / "docs/method.md").read_text()
    assert not [
        key for key in differences(parse_settings([]), settings("pulse")) if f"`{key}" not in page
    ]


def test_pulse_cpu_yaml_differs_only_in_its_budget():
    budget = {"dropout", "patches", "batch_size", "steps", "validations"}
    assert set(differences(settings("pulse"), settings("pulse_cpu"))) == budget


def warnings_of(conf, flags=""):
    parse_settings(["--conf", str(CONF / f"{conf}.yaml"), *flags.split()], (found := []).append)
    return found


@pytest.mark.parametrize(
    "flag",
    [
        *("signal_loss=log_error", "augment=false", "weighted=false", "weight_scaling=mean"),
        *("risk=unbiased", "pu_loss=logistic", "dropout=0", "patches=4"),
    ],
)
def test_a_key_that_the_default_does_not_read_gets_a_warning(flag):
    (warning,) = warnings_of("default", f"--{flag}")
    assert warning.endswith(f"'net: compact': {flag.split('=')[0]}")


def test_epochs_get_a_warning_where_steps_set_the_length():
    assert "epochs has no effect" in warnings_of("default", "--epochs 3")[0]
    assert not warnings_of("pulse", "--epochs 3")


def test_help_shows_the_defaults_of_the_yaml_in_use(capsys):
    for conf, value in (("pulse_cpu", "auto"), ("pulse_remix", "0.6")):
        with pytest.raises(SystemExit):
            main(["train", "--help", "--conf", str(CONF / f"{conf}.yaml")])
        assert f"to estimate it (default: {value})" in " ".join(capsys.readouterr().out.split())


def test_a_later_key_names_data_only_when_it_is_set():
    later = make_dataclass("Later", [("gain", float, 1.0)], bases=(ClipSettings,), frozen=True)
    assert as_stored(later()) == as_stored(ClipSettings())
    assert len(as_stored(ClipSettings())) == 7
    assert as_stored(later(gain=2.0))["gain"] == 2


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
    assert not warnings_of(conf)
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
