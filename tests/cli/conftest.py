import sys

import pytest

from laminoscan.cli import main


@pytest.fixture
def call(monkeypatch, capsys, tmp_path):
    """Run a command in an empty folder; give its status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LAMINOSCAN_DEBUG", raising=False)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["laminoscan", *map(str, words)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return run
