"""A policy's episodes on bare environments, as a dataset stores them.

Most policies play on the lanes of one vector. One that needs its wrappers to be stepped, or that
remembers inside itself, plays on single environments.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from harq_gym._runtime import Array, InputError, Progress
from harq_gym.datasets.exploring import Explorer, with_likelihood
from harq_gym.datasets.families import Family
from harq_gym.interop.censoring import explaining_missing_snr
from harq_gym.interop.steps.batches import stacked
from harq_gym.interop.steps.classify import Classified, PolicyKind
from harq_gym.interop.steps.roll_out import Rollout

_MOST_LANES = 256
_MOST_ENTRIES = 2**23  # of observations, held in memory at once
_MOST_SINGLE_ENVS = 32
_STEPS_BETWEEN_LOOKS = 100
_MOST_IDLE_STEPS = 10_000


class Settings(NamedTuple):
    steps: int
    epsilon: float
    seeds: np.random.SeedSequence


class Episode(NamedTuple):
    """The observations and the infos begin with those of the reset, so they have one more row."""

    observations: Array
    actions: Array
    rewards: Array
    infos: dict[str, Array]

    def first(self, steps: int) -> "Episode":
        infos = {key: values[: steps + 1] for key, values in self.infos.items()}
        observations = self.observations[: steps + 1]
        return Episode(observations, self.actions[:steps], self.rewards[:steps], infos)


def episodes_of(
    family: Family, policy: Classified, settings: Settings, progress: Progress
) -> Iterator[Episode]:
    """Yield episodes that have exactly `settings.steps` steps in all."""
    of_channel, of_actions = np.random.default_rng(settings.seeds.generate_state(4)).spawn(2)
    play = _on_single_envs if policy.kind.is_stepped_from_python else _on_a_vector
    left = settings.steps
    for episode in play(family, policy, settings, of_channel, of_actions, progress):
        yield episode.first(left)
        left -= len(episode.rewards)
        if left <= 0:
            return


def _on_a_vector(
    family: Family, policy: Classified, settings: Settings,
    of_channel: np.random.Generator, of_actions: np.random.Generator, progress: Progress,
) -> Iterator[Episode]:  # fmt: skip
    """Each lane plays an episode, and then all start anew."""
    wrapping = policy.actor.wrapping
    length = min(family.episode_length, settings.steps)
    episodes = math.ceil(settings.steps / length)
    entries = length * len(family.task.observation_names)
    batches = math.ceil(episodes / np.clip(_MOST_ENTRIES // entries, 1, _MOST_LANES))
    lanes = math.ceil(episodes / batches)

    envs = wrapping.make_env(lanes)
    envs.np_random = of_channel
    explorer = Explorer(envs.single_action_space, settings.epsilon, of_actions)
    actor = policy.actor.folded()
    assert actor is not None
    ask, likelihood = with_likelihood(actor, policy.kind, of_actions)
    added = {"explored": np.zeros(lanes, bool)}
    added |= {explorer.key: np.zeros(lanes)} if likelihood else {}

    for _ in range(batches):
        obs, info = envs.reset()
        record = _Record(obs, family.stored_info(info) | added)
        memory = None
        for step in range(length):
            own, memory = ask(obs.copy(), memory, np.full(lanes, step == 0))
            own = explorer.members(own, lanes)
            taken, explored = explorer.explore(own)
            notes = {"explored": explored}
            if likelihood:
                notes[explorer.key] = explorer.mixed(likelihood(obs, own, taken))
            obs, reward, _, _, info = envs.step(taken)
            record.add(obs, taken, reward, family.stored_info(info) | notes)
            progress.advance(lanes)
        observations, actions, rewards, infos = record.as_episode()
        for lane in range(lanes):
            own_infos = {key: values[:, lane] for key, values in infos.items()}
            yield Episode(observations[:, lane], actions[:, lane], rewards[:, lane], own_infos)


def _on_single_envs(
    family: Family, policy: Classified, settings: Settings,
    of_channel: np.random.Generator, of_actions: np.random.Generator, progress: Progress,
) -> Iterator[Episode]:  # fmt: skip
    """An episode ends when the wrappers reset its environment."""
    width = policy.actor.wrapping.checked_width()
    wanted = min(settings.steps // family.episode_length, _MOST_SINGLE_ENVS)
    is_alone = policy.kind is PolicyKind.STATEFUL or family.repeats_its_channel
    lanes = width * (1 if is_alone else max(wanted // width, 1))
    explorer = Explorer(policy.actor.action_space, settings.epsilon, of_actions)
    finished: list[Episode] = []
    envs = [_Recorder(family, explorer, finished) for _ in range(lanes)]

    left = settings.steps
    idle_steps = 0
    with explaining_missing_snr():
        rollout = Rollout(policy.actor, envs, seed=of_channel)
        while True:
            sent = rollout.count(min(_STEPS_BETWEEN_LOOKS, left))["steps"].sum()
            progress.advance(sent)
            idle_steps = 0 if sent else idle_steps + _STEPS_BETWEEN_LOOKS
            if idle_steps > _MOST_IDLE_STEPS:
                raise InputError("env's wrappers have stopped stepping the environment beneath")
            left -= sum(len(episode.rewards) for episode in finished)
            yield from finished
            finished.clear()
            longest = max((env.record for env in envs), key=len)
            if len(longest) >= left:
                yield longest.as_episode()


class _Record:
    """The steps of an episode so far: of one lane, or with a second axis of many."""

    def __init__(self, obs: Array, info: dict[str, Any]) -> None:
        self._observations = [obs]
        self._infos = [info]
        self._actions: list[Any] = []
        self._rewards: list[Any] = []

    def __len__(self) -> int:
        return len(self._rewards)

    def add(self, obs: Array, action: Any, reward: Any, info: dict[str, Any]) -> None:
        self._observations.append(obs)
        self._actions.append(action)
        self._rewards.append(reward)
        self._infos.append(info)

    def as_episode(self) -> Episode:
        columns = self._observations, self._actions, self._rewards
        observations, actions, rewards = map(np.array, columns)
        return Episode(observations, actions, rewards, stacked(self._infos))


class _Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """It lies beneath a user's wrappers, explores, and adds each episode to `finished`."""

    def __init__(self, family: Family, explorer: Explorer, finished: list[Episode]) -> None:
        super().__init__(family.single_env())
        self._family = family
        self._explorer = explorer
        self._finished = finished
        self.record = _Record(np.empty(0), {})

    def __getattr__(self, name: str) -> Any:
        """A user's wrapper may expect the bare environment right beneath it."""
        return getattr(self.env, name)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if len(self.record):
            self._finished.append(self.record.as_episode())
        obs, info = self.env.reset(seed=seed, options=options)
        self.record = _Record(obs.copy(), self._family.stored_info(info) | {"explored": False})
        return obs, info

    def step(self, action: Any) -> Any:
        taken, explored = self._explorer.explore(self._explorer.members([action], 1))
        results = self.env.step(taken[0])
        obs, reward, _, _, info = getattr(self.env, "_last_step", results)
        info = self._family.stored_info(info) | {"explored": explored[0]}
        self.record.add(obs.copy(), taken[0], reward, info)
        return results
