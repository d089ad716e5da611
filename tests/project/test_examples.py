import importlib
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Run an example as its command line would, in an empty folder."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)

    def run(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, *map(str, flags)])
        main = getattr(importlib.import_module(name), name)
        code = importlib.import_module("settings").run_from_command_line(main)
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "name", ["digits", "paper", "paper_bounded_noise", "paper_dynamic_accuracy"]
)
def test_configs_fit_digits(command, tmp_path, name):
    code, out, _ = command("train", "--config", ROOT / f"configs/{name}.yaml")
    assert code == 0
    assert out.startswith("CONVERGED")
    assert float(re.search(r"accuracy ([\d.]+)%", out)[1]) > 95
    assert list(tmp_path.glob(f"runs/{name}/*/events.*"))


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_configs_as_people_save_them(command, tmp_path, encoding, newline):
    text = "weight_decay: 1e-2  # für λ\nlog_dir:\ntol: 1\n".replace("\n", newline)
    (tmp_path / "run.yaml").write_bytes(text.encode(encoding))
    _, expected, _ = command("train", "--weight_decay", 0.01, "--tol", 1e-3, "--log_dir", "null")
    _, out, _ = command("train", "--tol", 1e-3, "--config", "run.yaml")
    assert re.search("loss .* passes", out)[0] == re.search("loss .* passes", expected)[0]
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"wieght_decay: 1", "line 1: unknown key 'wieght_decay'. Did you mean weight_decay?"),
        (b"tol: small", '"tol"'),
        (b"tol: 1,5", '"tol"'),
        (b"tol: -1", "tol must be"),
        (b"tol: 1\ndataset: mnist", 'line 2: Parser key "dataset"'),
        (b"dataset:", "line 1: dataset is empty"),
        (b"seed: null", "line 1: seed is empty"),
        ("dataset:\xa0digits\ntol: 1".encode(), "line 1: remove the invisible NO-BREAK SPACE"),
        (b"tol: 1\ntol: 2", "line 2: tol must be given once"),
        (b"tol: [", "not valid YAML"),
        (b"tol=1", "key: value"),
        (b"# f\xfcr", "Save it as UTF-8"),
    ],
)
def test_a_wrong_config_gets_one_line(command, tmp_path, content, message):
    (tmp_path / "run.yaml").write_bytes(content)
    code, _, error = command("train", "--config", "run.yaml")
    assert code == 2
    assert message in error
    assert error.count("\n") == 1


def test_monte_carlo_starts_cheaply_and_converges(command):
    _, out, _ = command("monte_carlo")
    draws = [int(count.replace(",", "")) for count in re.findall(r"so far ([\d,]+)", out)]
    assert draws[0] < draws[-1] / 100
    assert "CONVERGED" in out


@pytest.mark.parametrize("name", ["mlp", "cnn"])
def test_networks_log_both_optimizers(command, tmp_path, name):
    config = ROOT / f"configs/{name}.yaml"
    _, out, _ = command("networks", "--config", config, "--dataset", "digits", "--batch_size", 64)
    assert float(re.search(r"newton-cg, epoch 3: test accuracy ([\d.]+)", out)[1]) > 90
    assert {path.parent.name for path in tmp_path.rglob("events.*")} == {"adam", "newton-cg"}


def test_physics_logs_both_optimizers(command, tmp_path):
    code, out, _ = command("physics", "--config", ROOT / "configs/physics.yaml", "--seconds", 0.2)
    assert (code, out.count("largest error")) == (0, 2)
    assert {path.parent.name for path in tmp_path.rglob("events.*")} == {"adam", "newton-cg"}


def held_out_losses(out):
    return [float(loss) for loss in re.findall(r"held-out loss ([\d.]+)", out)]


def test_gpt_learns_with_both_optimizers(command, tmp_path):
    (tmp_path / "text.txt").write_text("the quick brown fox jumps over the lazy dog. " * 40)
    flags = "--text", "text.txt", "--steps", 40, "--batch_size", 2
    _, out, _ = command("gpt", "--config", ROOT / "configs/gpt.yaml", *flags)
    assert [loss < 2 for loss in held_out_losses(out)] == [True, True]  # Guessing gets 3.3.
    assert {path.parent.name for path in tmp_path.rglob("events.*")} == {"adam", "newton-cg"}


def test_finetune_learns_with_both_optimizers(command, tmp_path):
    from transformers import BertConfig, BertModel, BertTokenizer

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "red", "green", "blue"]
    (tmp_path / "vocab.txt").write_text("\n".join(words))
    BertTokenizer.from_pretrained(tmp_path).save_pretrained(tmp_path)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 1}
    BertModel(
        BertConfig(vocab_size=8, num_hidden_layers=1, initializer_range=0.2, **sizes)
    ).save_pretrained(tmp_path)
    lines = [f"{word} {word},{word}" for word in words[5:] * 20]
    (tmp_path / "table.csv").write_text("\n".join(["text,category", *lines]))
    flags = "--table", "table.csv", "--model", tmp_path, "--steps", 80, "--adam_lr", 0.02
    _, out, _ = command("finetune", "--config", ROOT / "configs/finetune.yaml", *flags)
    assert [loss < 0.5 for loss in held_out_losses(out)] == [True, True]  # Guessing gets 1.1.
    assert {path.parent.name for path in tmp_path.rglob("events.*")} == {"adam", "newton-cg"}


def test_choices_in_any_letter_case(command, tmp_path):
    (tmp_path / "run.yaml").write_text("dataset: Digits\nmodel: MLP\nepochs: 1\noptimizer: Both")
    code, out, _ = command("networks", "--config", "run.yaml", "--optimizer", "ADAM", "--model=Mlp")
    assert (code, "adam" in out, "newton-cg" in out) == (0, True, False)


def test_counts_prints_a_table_and_draws_its_path(command, tmp_path):
    code, out, _ = command("counts", "--config", ROOT / "configs/counts.yaml", "--penalties", 5)
    coefficient, error = map(float, re.search(r"wind_speed +(\S+) +(\S+)", out).groups())
    assert code == 0
    assert coefficient > 5 * error > 0
    assert b"coefficients/visib" in next(tmp_path.glob("runs/counts/*/path/events.*")).read_bytes()
