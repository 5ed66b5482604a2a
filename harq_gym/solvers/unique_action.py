"""The paper's unique-action policy: the best single action to take whenever a packet is pending."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import DROP_HEAD, HEAD_ALONE, Action
from harq_gym.link.modes import is_joint
from harq_gym.mdp.grid import Grid, checked_grid
from harq_gym.mdp.model import actions_on
from harq_gym.policies.fixed import FixedPolicy
from harq_gym.pomdp.controller import Controller

_SCANNED = Grid(cells=1, shares=48, graded=True)


class UniqueActionPolicy(FixedPolicy):
    """A `FixedPolicy` with the `throughput` that made it the best."""

    def __init__(self, task: Task, action: Action, grid: Grid | None) -> None:
        super().__init__(task, *action)
        controller = Controller.constant(Action(self.mode, self.p), task.link.max_rounds)
        self.throughput = controller.long_run(task.link, grid).throughput


def unique_action_policy(env: Any, grid: Grid | None = None) -> UniqueActionPolicy:
    """The best single action to take whenever a packet is pending, by exhaustive search.

    Args:
        env: An environment or a `Link` with a fixed rate.
        grid: By default p is continuous and the throughput is the true link's. With a grid, both
            are the grid's; the paper's one-bit results use `Grid(cells=31, shares=14)`.

    Returns:
        A policy that also has `mode`, `p` and `throughput`.

    Example:
        >>> print(f"{harq_gym.unique_action_policy(harq_gym.Link(max_rounds=2)).throughput:.3f}")
        3.163
    """
    task, grid = task_of(env), checked_grid(grid)
    task.require_fixed_rate("unique_action_policy")
    return UniqueActionPolicy(task, best_unique_action(task.with_full_state(), grid), grid)


@lru_cache(maxsize=64)
def best_unique_action(task: Task, grid: Grid | None) -> Action:
    link = task.link

    def reward(action: Action, fineness: float) -> float:
        controller = Controller.constant(action, link.max_rounds)
        return controller.long_run(link, grid, 1 if grid else fineness).reward(link.loss_penalty)

    modes, shares = actions = actions_on(task, grid or _SCANNED)
    scan = np.array([reward(actions.item(index), 0.25) for index in range(actions.size)])
    candidates = [HEAD_ALONE, DROP_HEAD]
    for mode in np.unique(modes[is_joint(modes)]).tolist():
        around, best = np.r_[0, shares[modes == mode], 1], scan[modes == mode].argmax()
        if grid:
            candidates.append(Action(mode, float(around[best + 1])))
        elif task.actions == "discrete":  # the scan's rough grid may have picked a neighbour
            candidates += [Action(mode, p) for p in around[best : best + 3].tolist() if 0 < p < 1]
        else:
            low, high = around[best], around[best + 2]
            refined = minimize_scalar(
                lambda p, mode=mode: -reward(Action(mode, p), 0.5),
                bounds=(low, high),
                options={"xatol": (high - low) / 50},
            )
            candidates.append(Action(mode, float(refined.x)))
    return max(candidates, key=lambda action: reward(action, 1.0))
