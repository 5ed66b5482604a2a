"""Correcting a planner by simulation, where a count contradicts its model.

The model takes the forecast to tell all that is known of the channel. That fails where the reports
say little for long, as when a CQI stands at its top or is seldom sent. The forecast's error then
lasts from one turn to the next, so a retransmission meets the very fade that failed the packet. And
the rate decides what the next ACK will teach, which the model does not know either.

So the table gets a few settings that make it bolder or more careful, and these are tuned just as a
baseline's are.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT
from harq_gym.policies.base import Baseline
from harq_gym.policies.tracker.corrected import CorrectedTable
from harq_gym.policies.tracker.policy import TrackingPolicy
from harq_gym.solvers.candidates import Candidate
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.tuning.rules import tuned
from harq_gym.solvers.tuning.search import Range

_BOLDNESS = Range(0.02, 0.4, 2.5, 10.0)
# A trial contradicts a model if it earns or loses these multiples of what that predicts.
_LOW_REWARD = 0.99
_HIGH_OUTAGE = 1.25
_WITHIN_REACH = 1.25  # times a limit on outage. A planner that loses more needs a higher penalty.


@dataclass(frozen=True)
class CorrectionRule:
    """Its settings are those of a `CorrectedTable`, as far as the planner has a use for them."""

    planner: TrackingPolicy = field(repr=False, compare=False)
    figures: tuple[float, ...]  # its model's, which tell it from the task's other planners

    def ranges(self, task: Task) -> list[Range]:
        if not task.link.can_share:  # with a packet pending there is nothing to choose
            return [_BOLDNESS]
        return [_BOLDNESS] * (2 if task.feedback.shows_state else 3)

    def simplest(self, task: Task) -> Task:
        return task

    def policy(self, task: Task, settings: Any) -> Baseline:
        table = CorrectedTable(self.planner.policy, *settings)
        return TrackingPolicy(table, self.planner._tracker)


def proposals_without_limit(task: Task) -> list[Candidate]:
    """Return the solver's policy, and after it a corrected copy if it needs one."""
    proposed = method_for(task).propose(task, is_rough=False)
    return with_correction([Candidate.tried(proposed, task, None)], task)


def with_correction(tried: list[Candidate], task: Task) -> list[Candidate]:
    """Return the solver's policies, and a corrected copy of the most promising if it needs one."""
    solution, found, _ = max(tried, key=_promise)
    # On a log the model is meant to fit other rows than the trial's too, and so must differ.
    if not isinstance(solution.policy, TrackingPolicy) or task.link._plays_log:
        return tried
    earns_less = found.reward < solution.reward - (1 - _LOW_REWARD) * abs(solution.reward)
    loses_more = found.outage > _HIGH_OUTAGE * solution.outage
    if not (earns_less or loses_more):
        return tried

    rule = CorrectionRule(solution.policy, tuple(solution._long_run.means.tolist()))
    best = tuned(rule, task, USUAL_TIME_LIMIT)
    found = best.trial()
    corrected = replace(solution, policy=best.policy, _long_run=found.as_long_run())
    return [*tried, Candidate(corrected, found)]


def _promise(candidate: Candidate) -> tuple[bool, float]:
    found = candidate.trial
    return found._replace(limit=min(_WITHIN_REACH * found.limit, 1)).rank
