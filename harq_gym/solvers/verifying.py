"""Making sure that a solution's figures and kind are true, where its model cannot vouch for them.

Two kinds of model can be far off. One is a grid on a link that `saturates`, where a finer grid errs
in the same way. The other is a fit to real bits. A count of the policy checks them, and takes the
place of figures that are poor.
"""

from dataclasses import replace

from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_evaluation import SOLVED
from harq_gym.mdp.saturation import saturates
from harq_gym.solvers.counted import with_counted_figures
from harq_gym.solvers.refinement import default_tolerance
from harq_gym.solvers.solution import FITTED, OPTIMUM, Bound, Solution
from harq_gym.solvers.table import BEST_KNOWN

_CODED_BLOCKS = 1e5
_LARGE_ERROR = 0.02  # of the reward
_LARGE_ERROR_AT_THE_TOP = 0.005  # of the highest rate, on a link that saturates
_LOOSER_UNREFINED = 4  # times the tolerance of a link that the solver refines


def usual_tolerance(best: Solution, grid: Grid | None) -> float:
    """Return how near to the optimum a solution must be, to be called optimal."""
    link = best._task.link
    is_refined = grid is None and not link.rates and not link.parts.mean.moves
    tolerance = default_tolerance(link, best.reward)
    return tolerance if is_refined else _LOOSER_UNREFINED * tolerance


def checked_by_a_count(best: Solution) -> Solution:
    """Return `best`, or the same policy with truer figures."""
    if best.method == FITTED and best.error > _large_error(best):
        counted = with_counted_figures(best, _CODED_BLOCKS)
        return replace(counted, kind=best.kind._replace(is_predicted=False))
    figures_are_the_policys = best.kind == OPTIMUM or best.kind.is_bracket
    if best.method == SOLVED and figures_are_the_policys and saturates(best._task.link):
        return _checked_at_the_top(best)
    return best


def _checked_at_the_top(best: Solution) -> Solution:
    link = best._task.link
    counted = with_counted_figures(best)
    claimed = best._long_run.reward(link.loss_penalty)
    miss = abs(claimed - counted._long_run.reward(link.loss_penalty))
    error = miss + counted.error if miss > best.error + counted.error else best.error
    allowed = min(_LARGE_ERROR_AT_THE_TOP * link.max_rate, _large_error(best))
    if error <= max(allowed, counted.error):
        return replace(best, _find_error=lambda: error)

    def bound() -> Bound:
        """The model's bound may be off by as much more as its figures were."""
        widened = Bound(best._bound.value, best._bound.error + error - best.error)
        if link.joint in ("sc", "both"):  # two constellations carry more than one
            return widened
        return min(widened, Bound(link.ergodic_capacity, 0.0), key=sum)

    return replace(counted, kind=BEST_KNOWN, _find_bound=bound)


def _large_error(best: Solution) -> float:
    """A reward near 0 counts as a tenth of the highest rate."""
    return _LARGE_ERROR * max(abs(best.reward), 0.1 * best._task.link.max_rate)
