"""The best policy that we know: the optimum, or else the best of the solver's and the baselines."""

import math
from functools import lru_cache

from harq_gym.envs.task import Task
from harq_gym.mdp.grid import Grid
from harq_gym.policies.base import Baseline
from harq_gym.solvers.baselines import AMC, CONSTANT, CONVENTIONAL, baseline_names, tried_baselines
from harq_gym.solvers.candidates import Candidate, OutOfReach, best_candidate
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.outage_limit import proposals_within, solve_within_outage
from harq_gym.solvers.solution import OPTIMUM, Solution
from harq_gym.solvers.tuning.correction import proposals_without_limit
from harq_gym.solvers.tuning.trial import Trial
from harq_gym.solvers.verifying import checked_by_a_count

# On a log a baseline is tuned to the very rows of its trial, while the planner is ready for others.
# So it must lead by this part of its reward.
_LEAD_ON_A_LOG = 0.02


def best_known(
    task: Task, grid: Grid | None, tolerance: float | None, rivals: tuple[str, ...] | None = None
) -> Solution:
    """`rivals` name the baselines that may take the solver's place: by default, all."""
    method = method_for(task)
    limit = task.max_outage

    def checked(best: Solution) -> Solution:
        return checked_by_a_count(best) if grid is None and tolerance != math.inf else best

    if method.kind == OPTIMUM or not method.proposer:
        if limit is None:
            best = checked(method.solve(task, grid, tolerance))
        else:
            best = checked(solve_within_outage(task, grid, tolerance))
        # The check may have shown that the model is too poor for its answer to be the optimum.
        if best.kind == OPTIMUM or not method.proposer:
            return _if_within(best, limit)
    return checked(_best_of_all(task, rivals or baseline_names(task)))


def _if_within(best: Solution, limit: float | None) -> Solution:
    if limit is not None and best.outage > limit:
        raise OutOfReach(
            f"max_outage={limit:g} is out of reach: the policy that keeps it on the solver's model "
            f"loses {best.outage:.3g} of its packets in a count. Ask for a lower limit"
        )
    return best


@lru_cache(maxsize=16)
def _best_of_all(task: Task, rivals: tuple[str, ...]) -> Solution:
    own = proposals_without_limit(task) if task.max_outage is None else proposals_within(task)
    others = [
        Candidate.of_baseline(name, policy, found, lambda: own[0].solution._bound)
        for name, (policy, found) in _tried_rivals(task, rivals).items()
    ]
    candidates = [*own, *others]
    if task.max_outage is None and max(candidates, key=lambda each: each.trial.rank) is own[0]:
        return method_for(task).solve(task, None, None)
    return best_candidate(candidates, task.max_outage)


def _tried_rivals(task: Task, names: tuple[str, ...]) -> dict[str, tuple[Baseline, Trial]]:
    """Return the baselines that may take the solver's place, with the trials that they rank by."""
    if not task.link.can_share:  # the solver's own policy is then conventional HARQ
        names = tuple(name for name in names if name != CONVENTIONAL)
    if not task.link._plays_log:
        return tried_baselines(names, task)

    # These two may fit the first half of a log well, but cannot follow it if it changes.
    names = tuple(name for name in names if name not in (AMC, CONSTANT))
    return {
        name: (policy, found._replace(reward=found.reward - _LEAD_ON_A_LOG * abs(found.reward)))
        for name, (policy, found) in tried_baselines(names, task).items()
    }
