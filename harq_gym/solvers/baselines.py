"""The baselines: the rows that stand before a user's policies in a table."""

from collections.abc import Callable, Iterable
from typing import Any

from harq_gym._runtime import InputError
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT
from harq_gym.policies.base import Baseline
from harq_gym.policies.olla import can_be_sized, olla_policy
from harq_gym.solvers.conventional import amc_policy, conventional_policy
from harq_gym.solvers.tuning.rules import ConstantRule, OllaRule, Tuned, tuned
from harq_gym.solvers.tuning.trial import Trial, limit_for_tuning, trial

CONVENTIONAL = "conventional"
AMC = "amc"
OLLA = "olla"
CONSTANT = "constant"
TUNED_OLLA = "tuned olla"
SIZED_OLLA = "sized olla"
NEED_SIZED_OLLA = "need-sized olla"
PREDICTING_OLLA = "olla + predictor"  # tuned, and sized where blocks can be shared
SHARING_BASELINES = SIZED_OLLA, NEED_SIZED_OLLA, PREDICTING_OLLA, CONSTANT
_UNTUNED: dict[str, Callable[[Task], Baseline]] = {
    CONVENTIONAL: conventional_policy,
    AMC: amc_policy,
    OLLA: olla_policy,
}


def baseline_names(task: Task, chosen: Iterable[str] | None = None) -> tuple[str, ...]:
    """Return all that this task has, or the `chosen` ones. Conventional HARQ is always first."""
    names = [CONVENTIONAL]
    if task.link.rates:
        names += [AMC, OLLA, TUNED_OLLA]
        names += [SIZED_OLLA] * can_be_sized(task)
        names += [PREDICTING_OLLA] * task.link.parts.channel.has_memory
        names += [NEED_SIZED_OLLA] * can_be_sized(task)
        names += [CONSTANT]
    if chosen is None:
        return tuple(names)
    offer = f"this link has {', '.join(map(repr, names))}"
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        raise InputError(f"baselines must be a list of names, got {chosen!r}; {offer}")
    chosen = list(chosen)
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(f"baselines holds {unknown[0]!r}, but {offer}")
    return tuple(name for name in names if name == CONVENTIONAL or name in chosen)


def baseline_policy(name: str, task: Task, time_limit: int | None = USUAL_TIME_LIMIT) -> Any:
    """Return a row's policy. All but AMC and the untuned OLLA heed the task's `max_outage`."""
    if name in _UNTUNED:
        return _UNTUNED[name](task)
    return tuned_baseline(name, task, time_limit).policy


def tried_baselines(names: Iterable[str], task: Task) -> dict[str, tuple[Baseline, Trial]]:
    """Return each one's policy and trial, by name."""
    return {name: _tried(name, task) for name in names}


def _tried(name: str, task: Task) -> tuple[Baseline, Trial]:
    if name not in _UNTUNED:
        found = tuned_baseline(name, task, USUAL_TIME_LIMIT)
        return found.policy, found.trial()
    free = task.without_limit()
    limit = None if task.max_outage is None else limit_for_tuning(free, task.max_outage)
    policy = _UNTUNED[name](task)
    return policy, trial(policy, free, limit, [name, task.max_outage])


def tuned_baseline(name: str, task: Task, time_limit: int | None, effort: int = 1) -> Tuned:
    if name == CONSTANT:
        rules = [ConstantRule(shares=False), *[ConstantRule(shares=True)] * can_be_sized(task)]
        found = [tuned(rule, task, None) for rule in rules]
        return max(found, key=lambda each: each.trial().rank)
    rule = {
        TUNED_OLLA: OllaRule(),
        SIZED_OLLA: OllaRule("rate"),
        PREDICTING_OLLA: OllaRule("rate" if can_be_sized(task) else None, predictor=True),
        NEED_SIZED_OLLA: OllaRule("need", predictor=task.link.parts.channel.has_memory),
    }[name]
    return tuned(rule, task, time_limit, effort)
