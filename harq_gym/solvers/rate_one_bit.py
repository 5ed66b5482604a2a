"""Link adaptation with ACK/NACK alone: the best policy found, and the multi-bit optimum above."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from harq_gym.envs.task import Task
from harq_gym.mdp.adaptation.csi import ChannelLaws, RiceLaws
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.packet import AmiChain
from harq_gym.mdp.adaptation.sampled_csi import Cells
from harq_gym.mdp.adaptation.sizes import Sizes, counters_of, default_sizes, has_pairs, shares_for
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.policies.rate_table import BeliefTablePolicy
from harq_gym.pomdp.assumed_density import BeliefChain
from harq_gym.solvers.counted import with_counted_figures
from harq_gym.solvers.rate_choice import solve_rate_choice, solved
from harq_gym.solvers.solution import Bound, Solution

COUNTED_BLOCKS = 16e6


def solve_rate_one_bit(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    return _solve(task, is_rough=grid is not None)


def belief_policy(task: Task, best: Optimum[Any]) -> BeliefTablePolicy:
    chain = best.model.chain
    action: Any = best.action
    after_nack = [chain.nearest(rounds) for rounds in range(1 + has_pairs(task.link))]
    return BeliefTablePolicy(
        task, best.model.states, Cells.of(chain.channel.reports), action,
        chain.shares, after_nack, Cells.of(chain.estimates),
    )  # fmt: skip


def belief_chain(task: Task, laws: ChannelLaws) -> BeliefChain:
    """Return the chain of beliefs on the ideal link, with grids that suit its number of rates."""
    link = task.link
    if has_pairs(link):
        affordable = default_sizes(link)
        sizes = Sizes(32, 24, 32, 128, affordable.channel_states)
        widths = 3 if affordable.nodes >= 18 else 2
        means = max(affordable.nodes // widths, 2)
    else:
        sizes = Sizes(nodes=48, shares=48, reports=64, bins=192, channel_states=12)
        widths = 6
        means = int(np.clip(768 / len(link.packet_rates), 16, 48))
        if link.parts.channel.has_memory:  # hindsight makes beliefs narrow, so their means matter
            sizes = sizes._replace(nodes=128)
            means = 2 * means
            widths = 3
    to_estimate, to_snr = laws.models_for_acks(sizes)
    amis = AmiChain(link, to_snr, shares_for(task, sizes.shares), sizes.nodes)
    return BeliefChain(to_estimate, amis, means, widths)


@lru_cache(maxsize=2)
def _chain_for_all_penalties(task: Task) -> BeliefChain:
    return belief_chain(task, RiceLaws(task.link))


def propose_rate_one_bit(task: Task, is_rough: bool) -> Solution:
    """Return the best policy on the model of beliefs, with that model's figures."""
    link = task.link
    chain = _chain_for_all_penalties(task.with_link(loss_penalty=0.0))
    model = RateModel(chain, counters_of(link, has_pairs(link)), link.loss_penalty)
    best = solved(model, task, "beliefs", model.zero_values)

    def bound() -> Bound:
        return solve_rate_choice(task.with_full_state(), None, None)._bound

    policy = belief_policy(task, best)
    return Solution(task, policy, best.long_run, best.iterations, lambda: math.inf, bound)


@lru_cache(maxsize=16)
def _solve(task: Task, is_rough: bool) -> Solution:
    blocks = COUNTED_BLOCKS / (64 if is_rough else 1)
    return with_counted_figures(propose_rate_one_bit(task, is_rough), blocks)
