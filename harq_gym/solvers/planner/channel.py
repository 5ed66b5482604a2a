"""One planner for every channel and report that has no exact optimum.

That covers Jakes fading, logs, CQIs, report periods, biases, and parts of a user's own. The planner

1. samples the channel, and fits the tracker to that sample;
2. counts two laws there: the SNR given the tracker's forecast, and the next forecast given the SNR;
3. runs the solver of link adaptation on those laws;
4. puts the table behind the tracker, which follows the channel while the policy plays;
5. counts what that policy earns, because the model's own figure can be too high.

Where a trial contradicts the model, `tuning.correction` makes the table bolder or more careful.
The planner is never told the bias. On a log, steps 1 to 3 see the first half and step 5 the second.
"""

import math
import warnings
from functools import lru_cache
from typing import Any

from harq_gym._runtime import Progress
from harq_gym.envs.task import Task
from harq_gym.link.parameters import Link
from harq_gym.mdp.adaptation.csi import ChannelLaws, RiceLaws
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.packet import AmiChain, PacketChain
from harq_gym.mdp.adaptation.sampled_csi import Estimates, SampledLaws
from harq_gym.mdp.adaptation.sizes import counters_of, default_sizes, has_pairs, shares_for
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.policies.tracker.fitting import tracked_laws, with_tracker
from harq_gym.policies.tracker.sample import channel_only, sample_channels
from harq_gym.solvers.counted import with_counted_figures
from harq_gym.solvers.methods import GAUSS_MARKOV, INDEPENDENT, csi_case
from harq_gym.solvers.planner import mcs
from harq_gym.solvers.rate_choice import solve_rate_choice, solved, table_policy
from harq_gym.solvers.rate_one_bit import belief_chain, belief_policy
from harq_gym.solvers.solution import Bound, Solution

_FINENESS = 0.75  # of the default grids. Finer cells would hold too few of the sample's blocks.

Plan = Optimum[RateModel]


def solve_by_planning(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    return with_counted_figures(propose_by_planning(task, is_rough=False))


def propose_by_planning(task: Task, is_rough: bool) -> Solution:
    """Return the planner's policy with its model's own figures, which no count has checked."""
    plan = plan_for(task)
    table = (table_policy if task.feedback.shows_state else belief_policy)(task, plan)
    return Solution(
        task,
        with_tracker(table),
        plan.long_run,
        plan.iterations,
        _find_error=lambda: math.inf,
        _find_bound=lambda: _upper_bound(task),
    )


def plan_for(task: Task, is_tracked: bool = True) -> Plan:
    """Solve the fitted model, for the tracker's forecasts or for the reports as they come."""
    link = task.link.for_fitting()
    chain = _chain(task.on(link).with_link(loss_penalty=0.0), is_tracked)
    model = RateModel(chain, counters_of(link, has_pairs(link)), link.loss_penalty)
    return solved(model, task.on(link), ["planner", is_tracked], model.zero_values)


@lru_cache(maxsize=3)
def _chain(task: Task, is_tracked: bool) -> PacketChain:
    link = task.link
    with Progress("sampling the channel"):
        laws = _laws(channel_only(link), is_tracked)
    if link.code:
        planner = mcs.planner_for(task.on(_on_independent_blocks(link)))
        return planner.chain(planner.fit, laws=laws, has_hindsight=is_tracked)
    if not task.feedback.shows_state:
        return belief_chain(task, laws)
    sizes = default_sizes(link).scaled(1.0 if has_pairs(link) else _FINENESS)
    return AmiChain(link, laws.model(sizes), shares_for(task, sizes.shares), sizes.nodes)


def _laws(link: Link, is_tracked: bool) -> ChannelLaws:
    if is_tracked:
        return tracked_laws(link)
    link = link.replace(csi_bias_spread_db=0.0)
    if csi_case(link) == INDEPENDENT and not link.parts.mean.moves:
        return RiceLaws(link)
    sample = sample_channels(link)[0]
    return SampledLaws(sample.snr.ravel(), Estimates(sample.report.ravel()))


def _on_independent_blocks(link: Link) -> Link:
    """Return the link on which the code's BLER is measured. One fit then serves every channel."""
    kept = "snr_db", "max_rounds", "joint", "code", "blocklength", "mcs_table", "redundancy"
    arguments: dict[str, Any] = {name: getattr(link, name) for name in (*kept, "ofdm_symbols")}
    with warnings.catch_warnings(action="ignore"):  # those of the code were given with `link`
        return Link(**arguments)


def _upper_bound(task: Task) -> Bound:
    """Return the optimum of a transmitter that knows more, if that is known, or else the capacity.

    That transmitter is told the AMIs, and gets an exact report in every block, at least as soon.
    """
    link = task.link.for_scoring()
    most = min(link.max_rate, link.ergodic_capacity)
    bounds = [Bound(most, 0.0)]
    informed = link.replace(
        cqi_table=None,
        csi_bias_db=0.0,
        csi_bias_spread_db=0.0,
        csi_period=1,
        csi_delay=min(link.csi_delay, link.harq_processes),
    )
    is_solvable = not link.code and not link.parts.mean.moves
    if is_solvable and csi_case(informed) in (INDEPENDENT, GAUSS_MARKOV):
        bounds.append(solve_rate_choice(task.on(informed).with_full_state(), None, None)._bound)
    return min(bounds, key=sum)
