"""Policies for any mean SNR, which act as the best policy for the one they read or estimate."""

from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError, Record
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import HEAD_ALONE, Action
from harq_gym.mdp.grid import Grid
from harq_gym.policies.adaptive import MeanSnrFilter, possible_means
from harq_gym.policies.base import Baseline
from harq_gym.solvers.methods import full_state_of, has_values, method_for
from harq_gym.solvers.snr_grid import SPACING, nearest_node, nodes_between, optimum_at

# Under limited feedback or on real bits a policy takes seconds to find, so there are fewer of them.
_LIMITED_SPACING = 2.0
_LIGHT_SEARCH = Grid(20, 32, graded=True)
_PATIENCE = 6  # in lifetimes of a packet


class PolicyTable:
    """The best policy for each mean SNR, each solved when it is first called for."""

    def __init__(self, task: Task, grid: Grid | None = None) -> None:
        self._task = replace(task, show_snr=False)
        self.grid = grid
        self._has_optima = task.feedback.shows_state and has_values(task)
        self._spacing = SPACING if self._has_optima else _LIMITED_SPACING
        self.policies: dict[float, Baseline] = {}

    def decide(self, obs: Array, snr_db: Array, memory: Any) -> tuple[Action, Any]:
        """Each lane's action for its `snr_db`, and the memory for the next call."""
        obs = obs[:, : self._task.observation_size]
        nodes = nearest_node(snr_db, self._spacing)
        k1 = self._task.feedback.counters(obs)[:, 0]
        pending = k1 > 0
        decides = self._task.has_a_choice(k1)
        now = np.zeros(len(obs), np.intp)
        action = self._task.encoding.first(len(obs))
        # A controller's memory means nothing to another, so it stays until nothing is pending.
        in_use, before = (nodes, now.copy()) if memory is None else memory
        nodes = np.where(pending, in_use, nodes)
        for node in np.unique(nodes[decides]).tolist():
            at = decides & (nodes == node)
            chosen, after = self._policy(node)._decide(obs[at], (before[at],), None)
            action.put(at, chosen)
            now[at] = after[0].ravel() if after else 0
        remembers = not (self._task.feedback.shows_amis or self._task.feedback.shows_state)
        return action, (nodes, now) if remembers else None

    def _policy(self, node: float) -> Baseline:
        if node not in self.policies:
            task = self._task.steady_at(node)
            if self._has_optima:
                best = optimum_at(task, node, self.grid)
                self.policies[node] = full_state_of(task).policy(task, best)
            else:
                found = method_for(task).solve(task, self.grid or _LIGHT_SEARCH, None)
                self.policies[node] = found.policy
        return self.policies[node]


class InformedPolicy(Baseline):
    """Reads the mean SNR off the observation."""

    _depends_on = (*Baseline._depends_on, "show_snr")

    def __init__(self, task: Task, grid: Grid | None) -> None:
        super().__init__(task)
        self._table = PolicyTable(task, grid)

    def _record(self) -> Record:
        grid = self._table.grid and astuple(self._table.grid)
        return super()._record() | {"grid": grid, "solved": self._table.policies}

    def _rebuild(self, record: Record) -> None:
        InformedPolicy.__init__(self, record["task"], record["grid"] and Grid(*record["grid"]))
        self._table.policies = record["solved"]

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, Any]:
        self._check_observations(obs)
        return self._table.decide(obs, self._task.read_mean(obs), state)


class _Memory(NamedTuple):
    posterior: Array
    obs: Array
    sent: Action
    blocks_since_idle: Array
    of_table: Any


class AdaptivePolicy(Baseline):
    """It remembers its posterior over the mean SNR, until `episode_start` clears it."""

    _remembers_past_packets = True

    def __init__(self, task: Task, means: Array | None = None) -> None:
        super().__init__(task)
        means = nodes_between(*possible_means(task.link)) if means is None else means
        self._filter = MeanSnrFilter(task, means, SPACING)
        self._table = PolicyTable(task)

    def _record(self) -> Record:
        return super()._record() | {"means": self._filter.means, "solved": self._table.policies}

    def _rebuild(self, record: Record) -> None:
        AdaptivePolicy.__init__(self, record["task"], record["means"])
        self._table.policies = record["solved"]

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, Any]:
        self._check_observations(obs)
        task = self._task
        means = self._filter.means
        idle = task.feedback.counters(obs)[:, 0] == 0
        since_idle = np.zeros(len(obs), int)
        posterior = np.full((len(obs), len(means)), 1 / len(means))
        if state is not None:
            state = _Memory(*state)
            carry_on = ~np.broadcast_to(np.asarray(episode_start, bool), len(obs))
            updated = self._filter.updated(state.posterior, state.obs, state.sent, obs)
            posterior[carry_on] = updated[carry_on]
            since_idle = np.where(idle, 0, state.blocks_since_idle + 1)

        action, of_table = self._table.decide(obs, posterior @ means, state and state.of_table)
        if not (task.feedback.shows_state or task.link.rates):
            # Only an empty link brings news, so now and then empty it.
            action = action.where(since_idle > _PATIENCE * task.link.max_rounds, HEAD_ALONE)
        sent = task.encoding.nearest(action)
        return action, _Memory(posterior, obs.copy(), sent, since_idle, of_table)


def following_the_mean(task: Task, grid: Grid | None = None) -> Baseline:
    """The best policy for each mean SNR, which it reads off the observation or else estimates."""
    return InformedPolicy(task, grid) if task.show_snr else AdaptivePolicy(task)


def adaptive_policy(env: Any) -> AdaptivePolicy:
    """Estimate the mean SNR from the observations, and act as the best policy for that estimate.

    It knows the link's fading law, and of a mean that moves the range. It never knows the present
    mean, nor the `snr_db` of a steady link.

    Args:
        env: An environment that decodes by AMI. With rates, its blocks must be independent.

    Returns:
        A policy with a memory. Give its `predict` `episode_start=True` after each reset.

    Example:
        >>> env = gym.make("MultiPacketHARQ-v0", max_rounds=2, snr_spread_db=1)
        >>> obs, info = env.reset(seed=0)
        >>> action, state = harq_gym.adaptive_policy(env).predict(obs)
        >>> action in env.action_space
        True
    """
    task = task_of(env)
    if not has_values(task):
        raise InputError(
            "adaptive_policy needs an optimum at each SNR: a code has none, and with rates neither "
            "has SC, a channel with memory, a CQI or a bias"
        )
    return AdaptivePolicy(task)
