"""`evaluate`: a policy's score by a linear solve, where it has one."""

from functools import partial
from typing import Any

import numpy as np

from harq_gym.envs import Task, task_of
from harq_gym.envs.acting import Actor
from harq_gym.exact.grid import Grid, checked_grid
from harq_gym.exact.memoryless import memoryless_long_run
from harq_gym.exact.one_bit.unfolding import unfold
from harq_gym.scoring.score import Score
from harq_gym.scoring.simulation import simulate

_FALLBACK_STEPS = 1_000_000


def evaluate(policy: Any, env: Any, grid: Grid | None = None) -> Score:
    """The long-run throughput and outage of a deterministic policy, without sampling.

    `policy` has Stable-Baselines3's `predict`, or is a function from one observation to one action.
    It is asked what it does in every state of a fine grid, and the resulting chain is solved.

    That covers every memoryless policy on the AMIs, and every one-bit policy with few enough
    distinct memories. Any other is simulated with seed 0: `score.exact` is then False, and
    `score.interval` is set. Wrappers around `env` play no part. A coarse `grid` gives a quick look.
    """
    task, grid = task_of(env), checked_grid(grid)
    if not task.feedback.shows_amis:
        controller = unfold(policy, task)
        solve_chain = None if controller is None else partial(controller.long_run, task.link)
    else:
        solve_chain = (
            partial(memoryless_long_run, policy, task) if _is_memoryless(policy, task) else None
        )
    if solve_chain is None:
        return simulate(policy, task, steps=_FALLBACK_STEPS, seed=0)

    fine, rough = solve_chain(grid), solve_chain(grid, fineness=0.5)
    error = abs(fine.throughput - rough.throughput)
    reward = fine.reward(task.link.loss_penalty)
    return Score(fine.throughput, fine.outage, reward, error, None, None, task)


def _is_memoryless(policy: Any, task: Task) -> bool:
    return Actor(policy, task).act(np.zeros((1, task.observation_size), np.float32))[1] is None
