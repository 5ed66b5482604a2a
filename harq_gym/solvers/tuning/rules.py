"""The simple rules that are tuned for a link: OLLA in all its forms, and a constant action."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, checks
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import episode_under, stack_of
from harq_gym.link.action import RateAction
from harq_gym.link.modes import ONE_PACKET, TIME_SHARING
from harq_gym.link.rates import nearest_index
from harq_gym.policies.base import Baseline
from harq_gym.policies.fixed import FixedPolicy
from harq_gym.policies.olla import OllaPolicy, check_options, require_time_sharing
from harq_gym.policies.tracker.fitting import with_tracker
from harq_gym.solvers.tuning.search import Range, Rule, Search, best_settings
from harq_gym.solvers.tuning.trial import Trial, limit_for_tuning

_TARGET_BLERS = Range(0.002, 0.05, 0.55, 0.65)
_STEPS_DB = Range(0.05, 0.05, 0.6, 2.0)
# On a channel with memory NACKs come in bursts, and smaller steps can be best.
_STEPS_WITH_MEMORY_DB = Range(0.005, 0.01, 0.3, 2.0)
_RETRANSMISSIONS = {
    "rate": Range(0.05, 0.15, 1.5, 2.5),
    "need": Range(0.2, 0.8, 6.0, 20.0),
    "share": Range(0.05, 0.15, 0.9, 1.0),
}
_BACK_OFFS = Range(0.05, 0.15, 1.5, 3.0)
_CONSTANT_SHARES = Range(0.1, 0.1, 0.95, 0.95)
_OF_THE_CAPACITY = np.array([0.45, 1.8])  # the constant rates in the first box
_BEYOND_THE_RATES = 1.1  # so that the lowest and the highest rate get their part of the lanes


class OllaRule(NamedTuple):
    """Its settings are `target_bler`, `step_db`, `retransmission` and `back_off`.

    It has the third only if it is sized, and the fourth only with the predictor.
    """

    sized_by: str | None = None
    predictor: bool = False

    def ranges(self, task: Task) -> list[Range]:
        has_memory = task.link.parts.channel.has_memory
        ranges = [_TARGET_BLERS, _STEPS_WITH_MEMORY_DB if has_memory else _STEPS_DB]
        ranges += [_RETRANSMISSIONS[self.sized_by]] if self.sized_by else []
        ranges += [_BACK_OFFS] if self.predictor else []
        return ranges

    def simplest(self, task: Task) -> Task:
        return replace(task, history=0) if self.sized_by else task.without_sharing()

    def policy(self, task: Task, settings: Any) -> Baseline:
        target_bler, step_db, *others = settings
        retransmission = others[0] if self.sized_by else None
        back_off = others[-1] if self.predictor else 0.0
        sized_by = self.sized_by or "rate"
        olla = OllaPolicy(task, target_bler, step_db, retransmission, sized_by, back_off)
        return with_tracker(olla) if self.predictor else olla


class ConstantRule(NamedTuple):
    """Its settings are every packet's rate and, if blocks are shared, the head's share."""

    shares: bool

    def ranges(self, task: Task) -> list[Range]:
        lowest = min(task.link.offered_rates) / _BEYOND_THE_RATES
        highest = max(task.link.offered_rates) * _BEYOND_THE_RATES
        capacity = np.clip(task.link.ergodic_capacity, lowest, highest)
        first_low, first_high = np.clip(capacity * _OF_THE_CAPACITY, lowest, highest)
        return [Range(lowest, first_low, first_high, highest), *[_CONSTANT_SHARES] * self.shares]

    def simplest(self, task: Task) -> Task:
        return replace(task, history=0) if self.shares else task.without_sharing()

    def policy(self, task: Task, settings: Any) -> Baseline:
        index = nearest_index(task.link.offered_rates, settings[0])
        p = settings[1] if self.shares else np.ones(np.shape(index))
        mode = TIME_SHARING if self.shares else ONE_PACKET
        if np.ndim(index) == 0:
            return FixedPolicy(task, mode, float(p), rate_index=int(index))
        return _ActionForEachLane(task, RateAction(np.full(len(index), mode), p, index))


class _ActionForEachLane(Baseline):
    def __init__(self, task: Task, action: RateAction) -> None:
        super().__init__(task)
        self._action = action

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[RateAction, None]:
        return self._action, None


class Tuned(NamedTuple):
    """A rule with its best settings on a task."""

    task: Task
    search: Search
    settings: list[float]
    limit: float | None

    @property
    def policy(self) -> Any:
        return self.search.rule.policy(self.task, self.settings)

    def trial(self) -> Trial:
        return self.search.trial(self.settings, self.limit)


def tuned(rule: Rule, task: Task, time_limit: int | None, effort: int = 1) -> Tuned:
    """Tune the rule for episodes of this length, within the task's limit on outage."""
    free = task.without_limit()
    limit = None if task.max_outage is None else limit_for_tuning(free, task.max_outage)
    simplest = rule.simplest(free.on(free.link.for_fitting()))
    search = Search(rule, simplest, episode_under(time_limit), effort)
    return Tuned(free, search, best_settings(search, limit), limit)


def tuned_olla_policy(
    env: Any,
    *,
    sized: bool = False,
    sized_by: str = "rate",
    max_outage: float | None = None,
    predictor: bool = False,
) -> Any:
    """Return `olla_policy` with the settings that earn the highest reward in the episodes of `env`.

    The search covers `target_bler` from 0.2% to 65%, and `step_db` from 0.05 to 2. On a channel
    with memory the step may fall to 0.005. `retransmission` runs from 0.05 to 2.5 times the rate,
    from 0.2 to 20 times the need, or over all shares from 0.05. With the predictor, `back_off` runs
    from 0.05 to 3. The search runs on other seeds than those that scores use, and on a log only on
    its first half.

    Args:
        env: An environment with `rates`. The search leaves out its wrappers.
        sized: Tune sized OLLA, whose retransmissions share their block with a new packet.
        sized_by: As for `olla_policy`.
        max_outage: The largest share of packets that may be lost: by default that of `env`. A count
            confirms it. If no settings keep it, there is a warning, and the result loses as few
            as OLLA can.
        predictor: As for `olla_policy`.

    Returns:
        An `olla_policy`, whose attributes hold the settings.

    Example:
        >>> env = gym.make("MultiPacketHARQRate-v0")
        >>> harq_gym.tuned_olla_policy(env).target_bler > 0.1
        True
    """
    stack = stack_of(env)
    task = stack.task.limited_to(max_outage)
    task.require_rates("tuned_olla_policy")
    if checks.flag("sized", sized):
        require_time_sharing(task, "sized OLLA")
    check_options(task, sized, sized_by, predictor)
    found = tuned(OllaRule(sized_by if sized else None, bool(predictor)), task, stack.time_limit)
    if task.max_outage is not None and (outage := found.trial().outage) > task.max_outage:
        warnings.warn(
            f"OLLA cannot keep max_outage={task.max_outage:g} on this link: with the safest "
            f"settings found it loses {outage:.3g} of its packets",
            RuntimeWarning,
            stacklevel=2,
        )
    return found.policy
