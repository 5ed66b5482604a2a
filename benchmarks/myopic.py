"""Myopic policies: each takes the action that earns most in the coming block, and looks no further.

They know the link's model, and use all that the observations tell of its state. So what they miss
of the gap is what planning ahead is worth.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import harq_gym
from harq_gym._runtime import Array
from harq_gym.envs import Task
from harq_gym.interop import task_of
from harq_gym.mdp.bellman import Bellman
from harq_gym.mdp.grid import Grid, default_grid
from harq_gym.mdp.model import actions_on
from harq_gym.policies.tabular import TabularPolicy
from harq_gym.policies.tracker.fitting import with_tracker
from harq_gym.pomdp.model import split_by_acks
from harq_gym.solvers.on_cells import cell_model
from harq_gym.solvers.planner.channel import plan_for
from harq_gym.solvers.rate_choice import table_policy
from harq_gym.solvers.rate_one_bit import belief_policy
from harq_gym.solvers.snr_grid import nodes_between
from harq_gym.solvers.snr_policies import following_the_mean

_BELIEF_GRID = Grid(cells=48, shares=64, graded=True)


def myopic_policy(env: Any) -> Any:
    task = task_of(env)
    if task.link.rates:
        return _with_rates(task)
    if not task.feedback.shows_amis:
        return _OnBeliefs(task)
    if not task.link.parts.mean.moves:
        return _on_amis(task)
    # The policy that follows the mean SNR, with a myopic table for each mean.
    policy: Any = following_the_mean(task)
    means, _ = task.link.parts.mean.distribution
    for node in nodes_between(means[0], means[-1]).tolist():
        policy._table.policies[node] = _on_amis(replace(task, show_snr=False).steady_at(node))
    return policy


def _on_amis(task: Task) -> TabularPolicy:
    """Greedy for values that are all zero."""
    grid = default_grid(task.link)
    model = cell_model(task, grid)
    action = Bellman(model, actions_on(task, grid)).greedy(np.zeros(model.states.size))
    return TabularPolicy(task, model.states, action)


def _with_rates(task: Task) -> Any:
    """The same on the planner's model, and behind its tracker."""
    plan = plan_for(task)
    plan = replace(plan, action=plan.model.greedy(plan.model.zero_values()))
    table = (table_policy if task.feedback.shows_state else belief_policy)(task, plan)
    return with_tracker(table)


class _OnBeliefs:
    """With ACK/NACK alone: the action whose reward is highest in the mean over Bayes' belief."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._filter = harq_gym.BeliefFilter(task, _BELIEF_GRID.cells)
        self._actions = actions_on(task, _BELIEF_GRID)
        self._last: Any = None

    def reset(self) -> None:
        self._filter.reset()
        self._last = None

    def __call__(self, obs: Array) -> Array:
        if self._last:
            self._filter.update(self._last.mode, self._last.p, ack_head=obs[2], ack_next=obs[3])
        best = 0  # 1P
        if any(self._filter.counters):
            rewards = _rewards(self._task, self._filter.counters)
            best = int(np.argmax(rewards @ self._filter.belief.ravel()))
        self._last = self._actions.item(best)
        return self._task.encoding.encode(self._last.repeated(1))[0]


@cache
def _rewards(task: Task, counters: tuple[int, int]) -> Array:
    """Return the expected reward of a block, by action and hidden state."""
    actions = actions_on(task, _BELIEF_GRID)
    one_by_one = (actions.take([index]) for index in range(actions.size))
    counts = (split_by_acks(task.link, _BELIEF_GRID, counters, each)[1] for each in one_by_one)
    return np.array([each.bits for each in counts])
