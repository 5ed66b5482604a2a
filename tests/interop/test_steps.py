"""The three steps serve an environment that knows nothing of the link."""

import ast
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from harq_gym import InputError
from harq_gym.interop import PolicyKind, Rollout, Wrapping, adapt, classify, own_randomness, steps

EPISODE = 5
OBSERVATIONS = spaces.Box(0, EPISODE, (2,))
ACTIONS = spaces.Discrete(2)


class Clock(gym.Env):
    """It shows the step and a random number. A step pays its own number, and costs the action."""

    observation_space = OBSERVATIONS
    action_space = ACTIONS

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.observe(), {}

    def step(self, action):
        self.time += 1
        return self.observe(), self.time, False, False, {"cost": float(action)}

    def observe(self):
        return np.array([self.time % EPISODE, self.np_random.random()], np.float32)


def limited():
    return wrappers.TimeLimit(Clock(), EPISODE)


class OfClocks(Wrapping):
    @staticmethod
    def recognise(env):
        return "clock" if isinstance(env, Clock) else None

    def make_env(self, lanes=None):
        return Clock() if lanes is None else gym.vector.SyncVectorEnv([limited] * lanes)


def adapted(policy, env):
    return adapt(policy, OBSERVATIONS, ACTIONS, OfClocks.of(env))


def late(obs):
    return int(obs[0] >= 3)


class Batched:
    def __init__(self, rule):
        self.predict = lambda obs, **_: (rule(obs).astype(int), None)


class LateByState:
    def predict(self, obs, state, episode_start, **_):
        clock = np.where(episode_start, 0, 0 if state is None else state + 1)
        return (clock >= 3).astype(int), clock


class LateByItself:
    def reset(self):
        self.calls = 0

    def __call__(self, obs):
        self.calls += 1
        return int(self.calls > 3)


KINDS = [
    (late, PolicyKind.MEMORYLESS),
    (LateByState(), PolicyKind.RECURRENT),
    (Batched(lambda obs: np.random.random(len(obs)) < 0.5), PolicyKind.STOCHASTIC),  # noqa: NPY002
    (LateByItself(), PolicyKind.STATEFUL),
    (Batched(lambda obs: obs[:, 1] > obs[:, 1].mean()), PolicyKind.STATEFUL),
    (Batched(lambda obs: np.full(len(obs), len(obs) > 1)), PolicyKind.STATEFUL),
]


@pytest.mark.parametrize(("policy", "kind"), KINDS)
def test_the_kind_is_found_from_two_spaces_and_a_sample_or_by_playing(policy, kind):
    sample = np.random.default_rng(0).uniform(0, EPISODE, (20, 7, 2))
    before = dict(vars(policy))
    with own_randomness(0):
        assert classify(adapt(policy, OBSERVATIONS, ACTIONS), sample).kind is kind
        assert classify(adapted(policy, limited())).kind is kind
    assert vars(policy) == before


@pytest.mark.parametrize(
    "space", [spaces.Box(0, 1e-6, (1,)), spaces.Box(-np.inf, np.inf), spaces.MultiDiscrete([2, 3])]
)
def test_sampling_is_noticed_in_any_action_space(space):
    class Draws:
        def predict(self, obs, **_):
            fractions = np.random.random((len(obs), *space.shape))  # noqa: NPY002
            sizes = getattr(space, "nvec", None)
            actions = fractions * (np.minimum(space.high, 1) if sizes is None else sizes)
            return actions.astype(space.dtype), None

    with own_randomness(0):
        found = classify(adapt(Draws(), OBSERVATIONS, space), np.zeros((5, 4, 2)))
    assert found.kind is PolicyKind.STOCHASTIC


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("policy", [late, LateByState(), LateByItself()])
def test_a_vector_is_counted_whichever_way_it_resets(policy, mode):
    lanes = 1 if isinstance(policy, LateByItself) else 3
    envs = gym.vector.SyncVectorEnv([limited] * lanes, autoreset_mode=mode)
    rollout = Rollout(adapt(policy, OBSERVATIONS, ACTIONS), envs, ["cost"], seed=0)
    rollout.count(EPISODE + (mode == "NextStep"))
    totals = rollout.count(2 * (EPISODE + (mode == "NextStep")))
    assert {name: each.tolist() for name, each in totals.items()} == {
        "steps": [10] * lanes,
        "reward": [2 * (1 + 2 + 3 + 4 + 5)] * lanes,
        "cost": [4] * lanes,
    }


class Shaped(gym.Wrapper):
    def step(self, action):
        obs, reward, terminated, truncated, _ = self.env.step(action)
        return obs, 100 * reward, terminated, truncated, {}


def test_totals_are_those_of_the_bare_environment_beneath_the_wrappers():
    env = wrappers.FrameStackObservation(Shaped(limited()), 2)
    stand_in, kind = classify(adapted(Batched(lambda obs: obs[:, 0, 0] >= 3), env))
    assert kind is PolicyKind.WRAPPED
    totals = Rollout(stand_in, [Clock(), Clock()], ["cost"], seed=0).count(2 * EPISODE)
    assert totals["reward"].tolist() == [30, 30]
    assert totals["cost"].tolist() == [2, 2]  # the older frame shows a 3 only in the last step


def test_a_wrapper_that_is_a_map_is_folded_in():
    env = wrappers.TransformObservation(limited(), lambda obs: obs + 2, None)
    stand_in, kind = classify(adapted(late, env))
    assert kind is PolicyKind.MEMORYLESS
    actions, _ = stand_in.folded()(np.array([[0.0, 0], [1, 0]]), None, np.ones(2, bool))
    assert actions.tolist() == [0, 1]


def test_wrappers_whose_copies_share_a_memory_get_one_copy_at_a_time():
    frames = []

    def previous_frame(obs):
        frames.append(obs)
        return frames[-2:][0]

    policy = Batched(lambda obs: obs[:, 0, 1] > 0.5)
    for transform, kind in [(np.sqrt, PolicyKind.WRAPPED), (previous_frame, PolicyKind.STATEFUL)]:
        env = wrappers.TransformObservation(limited(), transform, None)
        assert classify(adapted(policy, wrappers.FrameStackObservation(env, 2))).kind is kind


def test_one_seed_gives_one_result():
    actor = adapt(lambda obs: int(obs[1] > 0.5), OBSERVATIONS, ACTIONS)
    for make in (partial(OfClocks("clock").make_env, 4), lambda: [limited() for _ in range(4)]):
        costs = [Rollout(actor, make(), ["cost"], seed).count(50)["cost"] for seed in (0, 0, 1)]
        assert costs[0].tolist() == costs[1].tolist() != costs[2].tolist()


def test_a_policy_for_other_spaces_is_refused():
    policy = Batched(lambda obs: obs)
    with pytest.raises(InputError, match=r"one action of shape \(\) per observation"):
        Rollout(adapt(policy, OBSERVATIONS, ACTIONS), [limited()]).count(1)
    policy.observation_space = spaces.Box(0, 1, (3,))
    with pytest.raises(InputError, match="policy has the observation_space"):
        adapt(policy, OBSERVATIONS, ACTIONS)


def test_a_policy_with_one_lanes_space_fits_a_wrapper_of_the_vector():
    policy = Batched(lambda obs: obs[:, 0] >= 0)
    policy.observation_space = OBSERVATIONS
    envs = gym.vector.SyncVectorEnv([limited] * 3)
    envs = wrappers.vector.TransformObservation(envs, np.sqrt, envs.observation_space)
    assert classify(adapted(policy, envs)).kind is PolicyKind.MEMORYLESS


def test_the_steps_import_nothing_of_the_link():
    imported = {
        node.module
        for path in Path(steps.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("harq_gym")
    }
    outside = {module for module in imported if not module.startswith(steps.__name__)}
    assert outside == {"harq_gym._runtime", "harq_gym.interop.remembering"}
