"""Policies that take the same action whenever a packet is pending."""

from typing import Any

from harq_gym._runtime import Array, Record
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import Action
from harq_gym.link.modes import MODE_NAMES, is_joint
from harq_gym.policies.base import Baseline


class FixedPolicy(Baseline):
    """Always `mode`, with share `p`, and on a link with rates `rate`."""

    _depends_on = ("actions", "rates")

    def __init__(
        self, task: Task, mode: str | int, p: float | None, rate: Any = None, rate_index: Any = None
    ) -> None:
        super().__init__(task)
        # Through the encoding and back, so that `p` is what the environment applies.
        asked = task.checked_action(mode, p, rate, rate_index)
        self._action = task.encoding.nearest(asked.repeated(1)).item()
        self.mode = self._action.mode
        self.p = self._action.p
        self.rate_index = getattr(asked, "rate_index", None)
        if is_joint(self.mode) or task.link.rates:
            self._made_for |= task.describe("joint")

    def _rebuild(self, record: Record) -> None:
        public = record["public"]
        action = public["mode"], public["p"], None, public["rate_index"]
        FixedPolicy.__init__(self, record["task"], *action)

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, None]:
        return self._action._replace(mode=self.mode, p=self.p).repeated(len(obs)), None

    def __repr__(self) -> str:
        rates = self._task.link.rates
        rate = f", rate={rates[self.rate_index or 0]:g}" if rates else ""
        return f"FixedPolicy({MODE_NAMES[self.mode]!r}, p={self.p:.4g}{rate})"


def fixed_policy(
    env: Any,
    mode: str | int,
    p: float | None = None,
    rate: float | None = None,
    *,
    rate_index: int | None = None,
) -> FixedPolicy:
    """The policy that always takes one action.

    Args:
        env: An environment of this package, or a `Link`.
        mode: "1p", "drop", "ts" or "sc", or its number.
        p: The head's share, in a joint mode.
        rate: Under link adaptation, every packet's rate: one of the link's `rates`.
        rate_index: In place of `rate`, its index. That is also the MCS index.

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Example:
        >>> link = harq_gym.Link(max_rounds=2)
        >>> half = harq_gym.fixed_policy(link, "ts", 0.5)
        >>> print(f"{harq_gym.evaluate(half, link).throughput:.2f}")
        2.90
    """
    return FixedPolicy(task_of(env), mode, p, rate, rate_index)
