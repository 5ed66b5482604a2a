import json
from typing import NamedTuple

import pytest

from harq_train.cli import main


class Ended(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def data(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        assert self.code != 0
        assert self.out == ""
        (line,) = self.err.splitlines()
        assert line.startswith("harq-gym: error: ")
        return line


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs `harq-gym` in this process. Strings are split into words, and paths are left whole."""
    monkeypatch.setenv("COLUMNS", "80")

    def run(*parts):
        words = [w for part in parts for w in (part.split() if isinstance(part, str) else [part])]
        capsys.readouterr()
        return Ended(main(list(map(str, words))), *capsys.readouterr())

    return run
