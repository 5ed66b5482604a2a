"""Choosing one of several policies by their trials, and then counting what it earns."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import InputError
from harq_gym.envs.task import Task
from harq_gym.mdp.transitions import LongRun
from harq_gym.policies.base import Baseline
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.counted import with_counted_figures
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.solution import OPTIMUM, Bound, Kind, Solution
from harq_gym.solvers.tuning.trial import LOWEST_RATE, Trial, safest_policy, trial

_SOLVED_MARGIN = 0.003  # of the outage. Long counts agree with a solved one to about this.


class OutOfReach(InputError):
    """No policy that we know keeps a limit on outage."""


def kind_of_baseline(name: str) -> Kind:
    """Return the kind of a solution whose policy is this baseline, and not the solver's."""
    return Kind(
        f"best known: {name}",
        f"the best known policy, which is {name!r}",
        f"The best known policy here is {name!r}, which does better than the solver's own. The "
        "optimum lies between it and the upper bound.",
        is_bracket=True,
        is_recounted=True,
    )


class Candidate(NamedTuple):
    """A policy, in a solution whose figures no count has checked, and its trial.

    If it `is_solved`, both hold the policy's exact figures, and it needs no count.
    """

    solution: Solution
    trial: Trial
    is_solved: bool = False

    @classmethod
    def tried(cls, proposed: Solution, task: Task, max_outage: float | None) -> "Candidate":
        key = proposed._long_run.means  # the model's own figures tell its policies apart
        return cls(proposed, trial(proposed.policy, task, max_outage, key))

    @classmethod
    def solved(cls, proposed: Solution, task: Task, max_outage: float) -> "Candidate | None":
        """Return None unless this is an optimum whose long run a linear solve can give.

        The solver's own figures and those of that solve come from different grids. So their
        distance tells how far off the outage may be.
        """
        evaluator = method_for(task).evaluator
        if proposed.kind != OPTIMUM or evaluator is None:
            return None

        def evaluated() -> Entry:
            found = evaluator(proposed.policy, task, None, 1.0)
            return {"means": found.long_run.means if found else np.empty(0)}

        means = cached_for("solved", task, proposed._long_run.means, evaluated)["means"]
        if not len(means):
            return None
        earned = LongRun.of(means)
        margin = abs(earned.outage - proposed.outage) + _SOLVED_MARGIN * earned.outage
        found = Trial(earned.throughput, earned.outage, margin, max_outage)
        return cls(replace(proposed, _long_run=earned), found, is_solved=True)

    @classmethod
    def of_baseline(
        cls, name: str, policy: Baseline, found: Trial, bound: Callable[[], Bound]
    ) -> "Candidate":
        figures = found.as_long_run()
        task = policy._task.without_limit()
        kind = kind_of_baseline(name)
        return cls(Solution(task, policy, figures, 0, lambda: math.inf, bound, kind=kind), found)


def safest_candidate(task: Task, max_outage: float, bound: Callable[[], Bound]) -> Candidate:
    policy = safest_policy(task)
    found = trial(policy, task, max_outage, LOWEST_RATE)
    name = LOWEST_RATE if task.link.rates else "conventional"
    return Candidate.of_baseline(name, policy, found, bound)


def best_candidate(candidates: Iterable[Candidate], max_outage: float | None) -> Solution:
    """Return the candidate whose trial was best, with exact figures or those of a fresh count.

    That count may show that it passes the limit after all, as on a log whose second half is harder
    than its first. The next best then takes its place. If no trial confirmed the limit, the
    candidates that lost least are still counted.
    """
    outages = []
    for candidate in sorted(candidates, key=lambda each: each.trial.rank, reverse=True):
        outage = candidate.trial.outage
        if max_outage is None or outage <= candidate.trial.limit:
            best = candidate.solution
            if not candidate.is_solved:
                best = with_counted_figures(best)
            if max_outage is None:
                return best
            if best.outage <= max_outage:
                return _with_cost_of_margin(best, max_outage)
            outage = best.outage
        outages.append(outage)
    raise OutOfReach(
        f"max_outage={max_outage:g} is out of reach: of the policies that we counted, whole "
        f"blocks at the lowest rate among them, the safest loses {min(outages):.3g} of its packets"
    )


def _with_cost_of_margin(best: Solution, max_outage: float) -> Solution:
    """The optimum may lose all that the limit allows, so its error covers what that would gain."""
    if best.kind != OPTIMUM:
        return best
    finished = best._long_run.delivered + best._long_run.lost
    error = best.error + best.loss_penalty * finished * (max_outage - best.outage)
    return replace(best, _find_error=lambda: error)
