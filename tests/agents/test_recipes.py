import json
import subprocess
import sys

import pytest

from harq_agents import memory
from harq_agents.recipes import AGENTS, for_budget, recipe

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"


def test_reading_a_recipe_imports_neither_torch_nor_numba():
    code = (
        f"import sys, harq_agents; harq_agents.recipe('ppo', {MULTI_BIT!r});"
        "assert not {'torch', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("agent", AGENTS)
def test_recipes_are_flat_json_and_pass_their_own_checks(agent):
    for env_id in [MULTI_BIT] if agent == "model-based" else [ONE_BIT, MULTI_BIT]:
        values = recipe(agent, env_id)
        assert all(isinstance(value, int | float | str) for value in values.values())
        assert recipe(agent, env_id, json.loads(json.dumps(values))) == values
        assert ("history" in values) == (env_id == ONE_BIT)


def test_an_override_changes_one_value_of_one_copy():
    before = recipe("ppo", MULTI_BIT)
    changed = recipe("ppo", f"harq_gym:{MULTI_BIT}", {"steps": 1e3})
    assert changed == before | {"steps": 1000}
    assert type(changed["steps"]) is int
    assert recipe("ppo", MULTI_BIT) == before


@pytest.mark.parametrize(
    ("agent", "env_id", "overrides", "message"),
    [
        ("a2c", MULTI_BIT, None, "agent must be one of 'ppo'"),
        ("ppo", "CartPole-v1", None, "env_id must be"),
        ("ppo", f"os:{MULTI_BIT}", None, "env_id must be"),
        ("model-based", ONE_BIT, None, f"is for {MULTI_BIT}"),
        ("ppo", MULTI_BIT, {"tau": 0.1}, "'tau' is not in ppo's multi-bit recipe, which has steps"),
        ("ppo", MULTI_BIT, {"steps": 0}, "steps must be an integer from 1"),
        ("ppo", MULTI_BIT, {"lanes": 2.5}, "lanes must be an integer"),
        ("ppo", MULTI_BIT, {"gamma": float("nan")}, "gamma must be a number from 0 to 1"),
        ("ppo", MULTI_BIT, {"activation": "gelu"}, "activation must be one of"),
        ("ppo", MULTI_BIT, {"lanes": 65536, "n_steps": 4096}, "lanes times n_steps"),
        ("ppo", MULTI_BIT, ["steps"], "overrides must map"),
        ("dqn", MULTI_BIT, {"actions": "share"}, "actions for dqn must be one of 'discrete'"),
    ],
)
def test_bad_requests_are_refused_by_name(agent, env_id, overrides, message):
    with pytest.raises(ValueError, match=message):
        recipe(agent, env_id, overrides)


@pytest.mark.parametrize(
    ("agent", "sizes", "culprit"),
    [
        ("ppo", {"lanes": 65536, "n_steps": 256, "history": 64}, "lanes=65536 or n_steps=256"),
        ("recurrent-ppo", {"lanes": 65536, "lstm_size": 1024}, "lstm_size=1024"),
        ("dqn", {"buffer_size": 2e7, "history": 64}, "buffer_size=20000000 or history=64"),
        ("sac", {"batch_size": 200_000, "width": 4096}, "batch_size=200000 or width=4096"),
    ],
)
def test_sizes_that_fit_alone_but_not_together_are_refused(agent, sizes, culprit, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 16 * 10**9)
    for name, value in sizes.items():
        assert recipe(agent, ONE_BIT, {name: value})[name] == value
    with pytest.raises(ValueError, match=f"GB of memory, and there are 16: lower .*{culprit}"):
        recipe(agent, ONE_BIT, sizes)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_recipe_fitted_to_a_budget_is_valid_and_ends_on_a_rollout_within_it(agent):
    whole = recipe(agent, MULTI_BIT)
    assert for_budget(whole, whole["steps"]) == whole
    for blocks in (10, 99, 500, 2001, 200_000, 10**7):
        fitted = for_budget(whole, blocks)
        assert recipe(agent, MULTI_BIT, fitted) == fitted
        assert blocks / 2 < fitted["steps"] <= blocks
        assert fitted["steps"] % (fitted["lanes"] * fitted.get("n_steps", 1)) == 0
