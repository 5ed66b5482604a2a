"""Link adaptation with ACK/NACK alone: the best policy found, and the multi-bit optimum above."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from harq_gym.envs.task import Task
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.sizes import Sizes, counters_of, default_sizes, has_pairs
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.policies.rate_table import BeliefTablePolicy
from harq_gym.pomdp.assumed_density import BeliefChain
from harq_gym.solvers.counted import with_counted_figures
from harq_gym.solvers.rate_choice import ami_chain, solve_rate_choice, solved
from harq_gym.solvers.solution import Bound, Solution

COUNTED_BLOCKS = 16e6


def solve_rate_one_bit(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    return _solve(task, is_rough=grid is not None)


def belief_policy(task: Task, best: Optimum[Any]) -> BeliefTablePolicy:
    chain = best.model.chain
    after_nack = [chain.nearest(rounds) for rounds in range(1 + has_pairs(task.link))]
    tables = chain.reports.nodes, best.action, chain.shares, after_nack
    return BeliefTablePolicy(task, best.model.states, *tables)  # type: ignore[arg-type]


@lru_cache(maxsize=2)
def _belief_chain(task: Task) -> BeliefChain:
    link, rates = task.link, len(task.link.packet_rates)
    if has_pairs(link):
        widths = 3 if default_sizes(link).nodes >= 18 else 2
        sizes, means = Sizes(32, 24, 32, 128), max(default_sizes(link).nodes // widths, 2)
    else:
        sizes, widths, means = Sizes(48, 48, 64, 192), 6, int(np.clip(768 / rates, 16, 48))
    return BeliefChain(ami_chain(task, sizes), means, widths)


def propose_rate_one_bit(task: Task, is_rough: bool) -> Solution:
    """The best policy on the model of beliefs, with that model's figures."""
    link, chain = task.link, _belief_chain(task.with_link(loss_penalty=0.0))
    model = RateModel(chain, counters_of(link, has_pairs(link)), link.loss_penalty)
    best = solved(model, task, "beliefs", partial(np.zeros, model.states.size))

    def bound() -> Bound:
        return solve_rate_choice(task.with_full_state(), None, None)._bound

    policy = belief_policy(task, best)
    return Solution(task, policy, best.long_run, best.iterations, lambda: math.inf, bound)


@lru_cache(maxsize=16)
def _solve(task: Task, is_rough: bool) -> Solution:
    blocks = COUNTED_BLOCKS / (64 if is_rough else 1)
    return with_counted_figures(propose_rate_one_bit(task, is_rough), blocks)
