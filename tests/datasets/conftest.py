from itertools import count

import pytest

import harq_gym


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    """The folder of Minari's local datasets."""
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "store"))
    return tmp_path / "store"


@pytest.fixture
def collect():
    """`harq_gym.collect` with a fresh id, and by default without solving."""
    numbers = count()

    def run(policy, env, steps=2000, **options):
        usual = {"dataset_id": f"tests/data-v{next(numbers)}", "reference_scores": False}
        return harq_gym.collect(policy, env, steps=steps, **usual | options)

    return run
