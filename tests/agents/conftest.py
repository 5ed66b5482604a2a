import pytest

import harq_agents

SMALL = {"steps": 768, "lanes": 16, "leg_blocks": 16, "width": 8, "batch_size": 64}
SMALL_ON_POLICY = SMALL | {"n_steps": 8}
# The buffer fills and wraps before the run ends.
SMALL_OFF_POLICY = SMALL | {"buffer_size": 400, "learning_starts": 48}


@pytest.fixture(scope="session")
def train_small():
    """`harq_agents.train` on a budget of three short legs."""

    def train(out, agent="hybrid-ppo", env_kwargs=None, *, one_bit=False, **arguments):
        one_bit = one_bit or agent == "recurrent-ppo"
        env_id = "MultiPacketHARQOneBit-v0" if one_bit else "MultiPacketHARQ-v0"
        small = SMALL_ON_POLICY if "ppo" in agent else SMALL_OFF_POLICY
        small = {key: small[key] for key in small.keys() & harq_agents.recipe(agent, env_id).keys()}
        arguments = {"seed": 1, "curve_points": 0} | arguments
        arguments["overrides"] = small | arguments.get("overrides", {})
        env_kwargs = {"max_rounds": 2} | (env_kwargs or {})
        return harq_agents.train(agent, env_id, env_kwargs, out=out, **arguments)

    return train


@pytest.fixture(scope="session")
def same_weights():
    def same(one, other):
        one, other = one.policy.state_dict(), other.policy.state_dict()
        return all(one[name].equal(other[name]) for name in one)

    return same
