import minari
import pytest


def test_collect_writes_a_dataset_once(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    command = "collect conventional --max-rounds 2 --steps 1500 --dataset-id harq/a-v0 --epsilon 1"
    answer = cli(command, "--json").data
    assert (answer["steps"], answer["episodes"]) == (1500, 2)
    assert answer["ref_min_score"] == pytest.approx(2995.3, abs=0.1)
    dataset = minari.load_dataset("harq/a-v0")
    assert dataset[0].infos["explored"][1:].all()
    assert dataset.recover_environment().unwrapped.max_rounds == 2
    assert "exists already" in cli(command).refusal
