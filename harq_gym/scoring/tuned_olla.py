"""OLLA at the best of a grid of settings, as an operator would tune it."""

from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.probing import PolicyKind
from harq_gym.interop.rollouts import BITS, LOST
from harq_gym.interop.unwrapping import task_of
from harq_gym.policies.olla import OllaPolicy
from harq_gym.scoring.simulation import Schedule, rollouts
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.conventional import without_sharing

SETTINGS = list(product((0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5), (0.1, 0.3, 1.0)))
_SCHEDULE = Schedule(lanes=256, start_up=400, blocks=600)
_CODED_LANES = 40
_SEED = 38_212  # the winner is then scored on other channels


def tuned_olla_policy(env: Any) -> OllaPolicy:
    """`olla_policy` with the best of 21 settings on this link, as its `target_bler` and `step_db`.

    Targets run from 5% to 50%, and steps from 0.1 to 1 dB. All are counted on the same channel.

    Args:
        env: An environment with `rates`.

    Returns:
        An `olla_policy`.

    Example:
        >>> env = gym.make("MultiPacketHARQRate-v0")
        >>> harq_gym.tuned_olla_policy(env).target_bler > 0.1
        True
    """
    task = task_of(env)
    task.require_rates("tuned_olla_policy")
    return OllaPolicy(task, *SETTINGS[int(_rewards(without_sharing(task)).argmax())])


@lru_cache(maxsize=64)
def _rewards(task: Task) -> Array:
    def earns(setting: tuple[float, float]) -> float:
        adapter, rng = PolicyAdapter(OllaPolicy(task, *setting), task), np.random.default_rng(_SEED)
        schedule = _SCHEDULE._replace(lanes=_CODED_LANES) if task.link.code else _SCHEDULE
        (rollout,) = rollouts(adapter, PolicyKind.RECURRENT, schedule, rng)
        rollout.count(_SCHEDULE.start_up)
        totals = rollout.count(_SCHEDULE.blocks).sum(axis=1)
        return totals[BITS] - task.link.loss_penalty * totals[LOST]

    def count_all() -> Entry:
        with Progress("tuning OLLA", len(SETTINGS)) as progress:
            return {"rewards": np.array([earns(setting) for setting in progress.each(SETTINGS)])}

    return cached_for("olla", task, None, count_all)["rewards"]
