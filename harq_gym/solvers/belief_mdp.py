"""The paper's one-bit policy for K = 2, from its closed-form beliefs."""

from typing import Any

from harq_gym._runtime import InputError
from harq_gym.envs.feedback import Acks
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.mdp.grid import Grid, check_size, checked_grid
from harq_gym.mdp.model import actions_on
from harq_gym.policies.controller import ControllerPolicy
from harq_gym.pomdp.closed_form import solve_belief_mdp

_DEFAULT_GRID = Grid(cells=128, shares=128, graded=True)


class BeliefMDPPolicy(ControllerPolicy):
    def __init__(self, task: Task, grid: Grid) -> None:
        actions = actions_on(task, grid)
        check_size(task.link, grid, actions.size)
        controller, self.model_throughput = solve_belief_mdp(task.link, grid, actions)
        super().__init__(task, controller)
        self.throughput = controller.long_run(task.link).throughput


def belief_mdp_policy(env: Any, grid: Grid | None = None) -> BeliefMDPPolicy:
    """The optimal policy of the paper's belief MDP, whose closed-form beliefs are approximate.

    Args:
        env: `MultiPacketHARQOneBit-v0` with `max_rounds=2` and no `correlation`.
        grid: The paper uses `Grid(cells=31, shares=14)`.

    Returns:
        A policy with a memory. Its `model_throughput` is the figure within that process, and its
        `throughput` what it earns on the true link.

    Example:
        >>> env = gym.make("MultiPacketHARQOneBit-v0", max_rounds=2)
        >>> policy = harq_gym.belief_mdp_policy(env, harq_gym.Grid(cells=31, shares=14))
        >>> print(f"{policy.throughput:.2f}")
        3.16
    """
    task = task_of(env)
    if type(task.feedback) is not Acks:
        raise InputError("env must be MultiPacketHARQOneBit-v0: this policy reads its ACKs")
    if task.link.max_rounds != 2 or task.link.correlation:
        raise InputError("the closed-form beliefs hold only for max_rounds=2 without correlation")
    return BeliefMDPPolicy(task, checked_grid(grid) or _DEFAULT_GRID)
