"""Policies that take the same action whenever a packet is pending."""

from typing import Any

from harq_gym._runtime import Array, Record
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import Action
from harq_gym.link.modes import MODE_NAMES, ONE_PACKET, is_joint
from harq_gym.policies.base import Baseline


class FixedPolicy(Baseline):
    """Always `mode`, with share `p`."""

    _depends_on = ("actions",)

    def __init__(self, task: Task, mode: str | int, p: float | None) -> None:
        super().__init__(task)
        # Through the encoding and back, so that `p` is what the environment applies.
        self.mode, self.p = task.encoding.nearest(task.checked_action(mode, p).repeated(1)).item()
        if is_joint(self.mode):
            self._made_for |= task.describe("joint")

    def _rebuild(self, record: Record) -> None:
        FixedPolicy.__init__(self, record["task"], *Action.of(record["public"]))

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, None]:
        return Action(self.mode, self.p).repeated(len(obs)), None

    def __repr__(self) -> str:
        return f"FixedPolicy({MODE_NAMES[self.mode]!r}, p={self.p:.4g})"


def fixed_policy(env: Any, mode: str | int, p: float | None = None) -> FixedPolicy:
    """The policy that always uses `mode` ("1p", "drop", "ts" or "sc"), with the head's share p."""
    return FixedPolicy(task_of(env), mode, p)


def conventional_policy(env: Any) -> FixedPolicy:
    """Conventional HARQ: every block goes whole to the head packet."""
    return fixed_policy(env, ONE_PACKET)
