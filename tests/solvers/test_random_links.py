"""A few links of `benchmarks/random_links.py`, which holds the solvers against plain counts."""

import runpy
from pathlib import Path

import pytest

SWEEP = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "random_links.py"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow_except("1", "9")
@pytest.mark.parametrize("number", [1, 7, 9])
def test_a_count_agrees_on_a_random_link(number):
    env_id, arguments = SWEEP["random_link"](0, number)
    assert list(SWEEP["disagreements"](env_id, arguments, blocks=100_000)) == []


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 4])
def test_a_count_agrees_on_a_random_deadline_link(number):
    found = SWEEP["deadline_check"](*SWEEP["deadline_link"](0, number), blocks=400_000)
    assert found["rows"]
    assert found["disagreements"] == []
