import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from laminoscan.cli.app import app

EXAMPLE_3 = Path(__file__).parents[3] / "shared/data/pod/example3_hit_miss.csv"
EXAMPLE_1 = EXAMPLE_3.with_name("example1_ahat_vs_a.csv")


@pytest.fixture
def fit(tmp_path):
    rows = [f"{size};{'yes' if size > 6 or size == 5 else 'no'};{10 * size + size % 3},5" for size in range(1, 21)]
    table = tmp_path / "trial.csv"
    table.write_text("\n".join(["a;found;level", *rows]), encoding="utf-8")
    return lambda words: CliRunner().invoke(app, ["pod", "fit", str(table), "--size", "a", *words.split()])


@pytest.mark.skipif(not EXAMPLE_3.exists(), reason="the handbook's examples are not beside the checkout")
@pytest.mark.parametrize(("scale", "a90_95"), [("linear", 0.1974), ("log", 0.2106)])
def test_the_handbooks_example(scale, a90_95):
    words = "--size", "length.inch", "--hit", "hit.miss", "--json", "--scale", scale
    found = json.loads(CliRunner().invoke(app, ["pod", "fit", str(EXAMPLE_3), *words]).stdout)
    assert found["a90_95"] == pytest.approx(a90_95, abs=5e-5)


@pytest.mark.skipif(not EXAMPLE_1.exists(), reason="the handbook's examples are not beside the checkout")
def test_the_handbooks_example_of_a_signal():
    words = "--size", "size", "--signal", "Test B", "--threshold", "200", "--floor", "50", "--ceiling", "1375", "--json"
    found = json.loads(CliRunner().invoke(app, ["pod", "fit", str(EXAMPLE_1), *words]).stdout)
    assert found["a50"] == pytest.approx(8.800, abs=5e-4)
    assert (found["a90"], found["a90_95"]) == pytest.approx((12.69, 13.68), abs=5e-3)


def test_both_models_and_the_warning_of_few_sites(fit):
    result = fit("--hit found")
    assert "20 flawed sites, 15 found" in result.stdout
    assert "at least 60" in result.stderr
    found = json.loads(fit("--signal level --threshold 56.5 --floor 20 --scale linear --json").stdout)
    assert found["a50"] == pytest.approx(5.5, abs=0.05)
    assert "at least 60" in found["warnings"][0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "either"),
        ("--hit found --signal level", "either"),
        ("--signal level", "needs --threshold"),
        ("--hit found --floor 0", "go with --signal"),
        ("--hit A", "two columns"),
    ],
)
def test_options_that_do_not_go_together(fit, words, message):
    assert message in str(fit(words).exception)
