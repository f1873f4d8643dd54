import json

import pytest
from typer.testing import CliRunner

from laminoscan._core import jit
from laminoscan.cli.app import app
from laminoscan.cli.arguments import size_in_bytes
from laminoscan.cli.output import explain
from laminoscan.projector import device
from laminoscan.reconstruction import speed


@pytest.fixture
def call(monkeypatch):
    monkeypatch.setattr(device, "has_driver", lambda: False)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)))


def test_check_uses_the_rate_that_doctor_measured(call, monkeypatch, small_recipe):
    monkeypatch.setattr(speed, "_TRIAL_GRID", speed._TRIAL_GRID.coarsened(32))
    assert "on a usual PC" in call("check", small_recipe).stdout
    facts = call("doctor").stdout
    assert "no NVIDIA driver" in facts
    assert "Kernel cache   works, under " in facts
    assert json.loads(call("check", small_recipe, "--json").stdout)["time"]["measured"]


def test_doctor_shows_why_the_kernel_cache_fails(call, monkeypatch):
    monkeypatch.setattr(speed, "measure_rate", lambda: (1e9, "cpu"))
    monkeypatch.setattr(jit, "_use", jit._CacheUse(failure="the cause. The cure."))
    result = call("doctor")
    assert result.exit_code == 0
    assert "Kernel cache   FAILED, so each run compiles anew: the cause. The cure." in result.stdout


@pytest.mark.parametrize("command", ["run", "reconstruct"])
def test_astra_without_a_gpu_is_bad_input(call, command, small_recipe, small_scan, tmp_path):
    result = call(command, small_recipe, small_scan, "--out", tmp_path / "out.h5", "--backend", "astra")
    assert "no NVIDIA driver" in str(result.exception)
    assert explain(result.exception) == 2
    assert not list(tmp_path.iterdir())


def test_sizes(call, small_recipe):
    assert [size_in_bytes(text) for text in ("2G", "500m", "1.5 GB", "1GiB")] == [2e9, 5e8, 1.5e9, 2**30]
    assert {call("check", small_recipe, "--memory", text).exit_code for text in ("2", "0G", "-1G", "nanG")} == {2}
    assert json.loads(call("check", small_recipe, "--json", "--memory", "1G").stdout)["plan"]["available_bytes"] == 1e9
