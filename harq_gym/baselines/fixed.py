"""Policies that take the same action whenever a packet is pending."""

from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.policy import Baseline
from harq_gym.envs.task import Task
from harq_gym.envs.unwrapping import task_of
from harq_gym.link.modes import MODE_NAMES, ONE_PACKET, is_joint


class FixedPolicy(Baseline):
    """Always `mode`, with share `p`."""

    _depends_on = ("actions",)

    def __init__(self, task: Task, mode: str | int, p: float | None) -> None:
        super().__init__(task)
        number, share = task.checked_choice(mode, p)
        # Through the encoding and back, so that `p` is what the environment applies.
        action = task.encoding.encode(np.array([number]), np.array([share]))
        self.mode, self.p = number, float(task.encoding.decode(action, 1)[1][0])
        if is_joint(number):
            self._made_for |= task.describe("joint")

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, None]:
        return np.full(len(obs), self.mode), np.full(len(obs), self.p), None

    def __repr__(self) -> str:
        return f"FixedPolicy({MODE_NAMES[self.mode]!r}, p={self.p:.4g})"


def fixed_policy(env: Any, mode: str | int, p: float | None = None) -> FixedPolicy:
    """The policy that always uses `mode` ("1p", "drop", "ts" or "sc"), with the head's share p."""
    return FixedPolicy(task_of(env), mode, p)


def conventional_policy(env: Any) -> FixedPolicy:
    """Conventional HARQ: every block goes whole to the head packet."""
    return fixed_policy(env, ONE_PACKET)
