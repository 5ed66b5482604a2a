import json
import subprocess
import sys

import pytest

from harq_agents.recipes import AGENTS, recipe

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"


def test_reading_a_recipe_imports_neither_torch_nor_numba():
    code = (
        f"import sys, harq_agents; harq_agents.recipe('ppo', {MULTI_BIT!r});"
        "assert not {'torch', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("agent", AGENTS)
def test_recipes_are_flat_json_and_pass_their_own_checks(agent):
    for env_id in [ONE_BIT] if agent == "recurrent-ppo" else [ONE_BIT, MULTI_BIT]:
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
        ("recurrent-ppo", MULTI_BIT, None, f"is for {ONE_BIT}"),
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
