"""What a dataset's episodes hold, and that their probabilities are the true ones."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import harq_gym
from harq_gym import InputError
from harq_gym.problems import AgeOfInformation

FIXED = "MultiPacketHARQ-v0"


def column(dataset, name):
    """Return a row for each step: of a field, or of the `info` that goes with its action."""
    if name == "observations":
        return np.concatenate([episode.observations[:-1] for episode in dataset])
    if name in ("actions", "rewards"):
        return np.concatenate([getattr(episode, name) for episode in dataset])
    return np.concatenate([episode.infos[name][1:] for episode in dataset])


def assert_mean_is(values, expected):
    assert abs(np.mean(values) - expected) <= 4 * stats.sem(values)


def assert_weights_give_uniform_actions(dataset):
    """Importance sampling: each action, weighted by 1 over its probability, occurs once a step."""
    actions = column(dataset, "actions")
    weights = 1 / column(dataset, "action_probability")
    for action in range(dataset.action_space.n):
        assert_mean_is(weights * (actions == action), 1)


def assert_weights_give_a_uniform_box(dataset):
    actions = column(dataset, "actions")[:, 0]
    weights = 1 / column(dataset, "action_density")
    assert_mean_is(weights * (np.abs(actions) < 0.5), 1)
    assert_mean_is(weights * (actions > 0.5) * (actions < 0.9), 0.4)


class Alternating:
    """It remembers inside itself."""

    def __init__(self, actions):
        self.actions = actions

    def reset(self):
        self.step = 0

    def __call__(self, obs):
        self.step += 1
        return self.actions[self.step % 2]


@pytest.mark.parametrize("policy", [lambda obs: [3.0 * obs[2]], Alternating([[0.2], [7.0]])])
def test_each_row_is_one_step_of_the_link(collect, policy):
    env = gym.make(FIXED, max_rounds=2, snr_db=12, loss_penalty=1, max_episode_steps=300)
    dataset = collect(policy, env, 700, epsilon=0.3)
    assert [len(episode) for episode in dataset] == [300, 300, 100]
    for episode in dataset:
        assert np.flatnonzero(episode.truncations).tolist() == [len(episode) - 1]
        assert not episode.terminations.any() and not episode.observations[0].any()
        assert all(map(env.action_space.contains, episode.actions))
        assert {len(values) for values in episode.infos.values()} == {len(episode) + 1}

    acks = 1 * column(dataset, "ack_head") + column(dataset, "ack_next")
    assert column(dataset, "cost").any()
    assert np.array_equal(column(dataset, "rewards"), 4 * acks - column(dataset, "cost"))
    pending = column(dataset, "observations")[:, 0] > 0
    asked = [env.unwrapped.decode(action)[1] for action in column(dataset, "actions")]
    assert column(dataset, "p") == pytest.approx(np.where(pending, asked, 1))
    assert_mean_is(column(dataset, "explored"), 0.3)


def test_a_policy_that_remembers_is_reset_for_each_episode(collect):
    env = gym.make(FIXED, actions="discrete", max_episode_steps=3)
    dataset = collect(Alternating([5, 9]), env, 7)
    assert column(dataset, "actions").tolist() == [9, 5, 9, 9, 5, 9, 9]
    assert "action_probability" not in dataset[0].infos


def test_the_data_earn_what_the_policy_does(collect):
    env = gym.make(FIXED, max_rounds=2)
    policy = harq_gym.fixed_policy(env, "ts", 0.4)
    returns = [episode.rewards.mean() for episode in collect(policy, env, 30_000)]
    assert len(set(returns)) > 15
    assert_mean_is(returns, harq_gym.evaluate(policy, env).reward)


@pytest.mark.parametrize("policy", [lambda obs: [np.random.rand()], lambda obs: [0.5]])  # noqa: NPY002
def test_the_seed_fixes_the_data_and_is_not_stored(collect, policy):
    env = gym.make(FIXED)
    first, again, other = (collect(policy, env, 200, epsilon=0.5, seed=s) for s in (77, 77, 78))
    for name in ("observations", "actions"):
        assert np.array_equal(column(first, name), column(again, name))
        assert not np.array_equal(column(first, name), column(other, name))
    assert "snr" not in first[0].infos
    (of_episode,) = first.storage.get_episode_metadata([0])
    assert "seed" not in of_episode.keys() | first.storage.metadata.keys()


class LastReward(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(0, 99, (1,))

    def reset(self, **options):
        return np.zeros(1, np.float32), self.env.reset(**options)[1]

    def step(self, action):
        _, reward, *rest = self.env.step(action)
        return np.float32([reward]), reward, *rest


def test_wrappers_get_their_feedback_late_and_the_dataset_in_place(collect):
    env = gym.make(
        "MultiPacketHARQRate-v0", snr_db=70, rates=[1, 2, 3], joint="none", harq_processes=2
    )
    dataset = collect(lambda last: int(last[0]) % 3, LastReward(env), 7)
    assert dataset.observation_space == env.observation_space
    assert column(dataset, "actions").tolist() == [0, 0, 1, 1, 2, 2, 0]
    assert column(dataset, "rewards").tolist() == [1, 1, 2, 2, 3, 3, 1]


def test_probabilities_include_the_exploration(collect):
    env = gym.make(FIXED, max_rounds=2, actions="discrete")
    dataset = collect(lambda obs: int(20 * obs[2]), env, 20_000, epsilon=0.4)
    assert_weights_give_uniform_actions(dataset)


def test_densities_include_the_exploration(collect):
    env = gym.make(FIXED, max_rounds=2, joint="ts")
    assert_weights_give_a_uniform_box(collect(lambda obs: [obs[2]], env, 10_000, epsilon=0.4))


@pytest.mark.slow
def test_a_mixture_has_its_own_probabilities_and_follows_the_seed(collect):
    problem = AgeOfInformation([0.5], max_age=12)
    best = harq_gym.solve(problem, max_cost=0.45)
    dataset = collect(best.policy, problem, 30_000, epsilon=0.2)
    assert len(np.unique(column(dataset, "action_probability").round(9))) > 2
    assert_weights_give_uniform_actions(dataset)

    first, again = (collect(best.policy, problem, 10_000) for _ in range(2))
    assert np.array_equal(column(first, "actions"), column(again, "actions"))
    assert_mean_is([episode.infos["cost"][1:].mean() for episode in first], 0.45)


def test_a_policy_that_seldom_samples_gets_no_false_probabilities(collect):
    def policy(obs):
        return 1 if np.random.rand() < 1e-7 else 0  # noqa: NPY002

    dataset = collect(policy, gym.make(FIXED, actions="discrete"), 100)
    assert "action_probability" not in dataset[0].infos


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "actions"),
    [("PPO", "discrete"), ("DQN", "discrete"), ("PPO", "share"), ("SAC", "share")],
)
def test_a_sampling_model_has_its_true_probabilities(collect, name, actions):
    import stable_baselines3
    import torch

    env = gym.make(FIXED, max_rounds=2, actions=actions, max_episode_steps=400)
    small = {} if name == "PPO" else {"buffer_size": 1}
    model = getattr(stable_baselines3, name)("MlpPolicy", env, seed=0, **small)
    model.exploration_rate = 0.5
    if name == "PPO":  # whose first actions are otherwise alike in all states
        torch.nn.init.normal_(model.policy.action_net.weight, std=0.3)
    if (
        name == "DQN"
    ):  # all its lanes explore together, so only a single lane's steps are independent
        env = gym.make(FIXED, max_rounds=2, actions=actions, max_episode_steps=3000)
    steps = 3000 if name == "DQN" else 20_000
    dataset = collect(model, env, steps, epsilon=0.2, deterministic=False)
    if actions == "discrete":
        assert_weights_give_uniform_actions(dataset)
    else:
        assert_weights_give_a_uniform_box(dataset)


@pytest.mark.parametrize("action", [0.5, np.nan, [1, 2]])
@pytest.mark.parametrize("remembers", [False, True])
def test_a_bad_action_is_refused_and_not_rounded(collect, action, remembers):
    policy = Alternating([action] * 2) if remembers else lambda obs: action
    with pytest.raises(InputError, match="action"):
        collect(policy, gym.make(FIXED, actions="discrete"), epsilon=1)
