"""`hybrid-ppo`'s critic sees earlier reports where the newest hides the channel's trend."""

import signal

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import harq_agents
import harq_gym
from harq_agents._compat import added_keys
from harq_agents.informed_critic import LAGS, InformedCriticPolicy
from harq_agents.models import build_model

JAKES = "harq/jakes-cqi-v0"
SMALL = {"steps": 768, "lanes": 4, "leg_blocks": 64, "batch_size": 32, "width": 8}


def untrained(env_id, overrides=None, **env_kwargs):
    recipe = harq_agents.recipe("hybrid-ppo", env_id, SMALL | (overrides or {}))
    env_kwargs |= {name: recipe[name] for name in ("actions", "history") if name in recipe}
    envs = harq_agents.make_vec_env(env_id, SMALL["lanes"], seed=0, **env_kwargs)
    return build_model("hybrid-ppo", recipe, envs, 0)


@pytest.mark.parametrize(
    ("env_id", "env_kwargs", "is_informed"),
    [
        (JAKES, {}, True),
        (JAKES, {"harq_processes": 1}, True),
        ("harq/one-bit-jakes-cqi-v0", {}, True),
        ("harq/markov-4-processes-v0", {"cqi_table": 2}, True),
        ("harq/markov-4-processes-v0", {}, False),
        ("harq/hidden-bias-v0", {}, False),
    ],
)
def test_the_critic_is_informed_where_the_past_tells_more(env_id, env_kwargs, is_informed):
    model = untrained(env_id, **env_kwargs)
    assert isinstance(model.policy, InformedCriticPolicy) == is_informed
    assert (model.gae_lambda == 0.95) == is_informed


def test_a_recipe_that_was_stored_without_these_keys_builds_its_own_model():
    model = untrained(JAKES, added_keys("hybrid-ppo", "MultiPacketHARQRate-v0"))
    assert not isinstance(model.policy, InformedCriticPolicy)
    assert (model.gamma, model.gae_lambda) == (0.99, 0.1)


def test_the_critic_gets_each_lanes_own_earlier_reports_across_rollouts():
    model = untrained(JAKES, harq_processes=1)
    entry = gym.make(JAKES).unwrapped.task.observation_names.index("report")
    reports = []
    trained_on = []

    def note_report(variables, _):
        reports.append(variables["obs_tensor"][:, entry].numpy().copy())
        return True

    model.train = lambda: trained_on.append(model.rollout_buffer.observations)
    model.learn(4 * model.n_steps * model.n_envs, note_report)
    first = 3 * model.n_steps - 1  # a rollout's last block waits for the next one
    wanted = [[reports[first + row - lag] for lag in LAGS] for row in range(model.n_steps)]
    assert np.array_equal(trained_on[-1][:, :, -len(LAGS) :], np.swapaxes(wanted, 1, 2))


def test_the_earlier_reports_move_the_value_but_not_the_action():
    model = untrained(JAKES)
    bare = torch.from_numpy(model.env.reset())
    extended = torch.cat([bare, torch.full((len(bare), len(LAGS)), 0.3)], dim=1)
    actions, values, _ = model.policy(bare, deterministic=True)
    informed_actions, informed_values, _ = model.policy(extended, deterministic=True)
    assert actions.equal(informed_actions)
    assert not values.allclose(informed_values)


def test_a_run_resumes_to_the_same_weights_and_sb3_opens_it(tmp_path, same_weights):
    def stop(done, total):
        if done:
            signal.raise_signal(signal.SIGINT)

    arguments = {"seed": 0, "overrides": SMALL, "curve_points": 0}
    whole = harq_agents.train("hybrid-ppo", JAKES, out=tmp_path / "whole", **arguments)
    with pytest.raises(KeyboardInterrupt):
        harq_agents.train("hybrid-ppo", JAKES, out=tmp_path / "cut", progress=stop, **arguments)
    assert same_weights(harq_agents.resume(tmp_path / "cut").model, whole.model)

    obs = whole.model.env.reset()
    opened = PPO.load(tmp_path / "whole" / "model.zip", device="cpu")
    assert np.array_equal(opened.predict(obs, deterministic=True)[0], whole.predict(obs)[0])


@pytest.mark.slow
@pytest.mark.long
def test_it_learns_to_deliver_its_packets_under_jakes_fading(tmp_path):
    """A critic without the reports loses over a tenth by now, and earns less than 3.6."""
    short = {"steps": 2**20}
    agent = harq_agents.train(
        "hybrid-ppo", JAKES, seed=0, out=tmp_path, overrides=short, curve_points=0
    )
    score = harq_gym.simulate(agent, gym.make(agent.env_id, **agent.env_kwargs), 400_000, seed=0)
    assert score.outage < 0.07
    assert score.throughput > 3.8
