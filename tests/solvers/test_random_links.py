"""A few links of `benchmarks/random_links.py`, which holds the solvers against plain counts."""

import runpy
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture
def sweep(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return runpy.run_path(str(BENCHMARKS / "random_links.py"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("number", [1, 7, 9])
@pytest.mark.slow
def test_a_count_agrees_on_a_random_link(sweep, number):
    env_id, arguments = sweep["random_link"](0, number)
    assert list(sweep["disagreements"](env_id, arguments, blocks=100_000)) == []


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 4])
def test_a_count_agrees_on_a_random_deadline_link(sweep, number):
    found = sweep["deadline_check"](*sweep["deadline_link"](0, number), blocks=400_000)
    assert found["rows"]
    assert found["disagreements"] == []
