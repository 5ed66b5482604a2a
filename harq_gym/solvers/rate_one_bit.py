"""Link adaptation with ACK/NACK alone: the best policy found, and the multi-bit optimum above."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from harq_gym.envs.task import Task
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.packet import AmiChain
from harq_gym.mdp.adaptation.sizes import Sizes, counters_of, default_sizes, has_pairs
from harq_gym.mdp.counting import count
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_evaluation import SIMULATED
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.mdp.transitions import LongRun
from harq_gym.policies.rate_table import BeliefTablePolicy
from harq_gym.pomdp.assumed_density import BeliefChain
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.rate_choice import ami_chain, solve_rate_choice, solved
from harq_gym.solvers.solution import Bound, Solution

COUNTED_BLOCKS = 16e6


def solve_rate_one_bit(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    return _solve(task, is_rough=grid is not None)


def belief_model(amis: AmiChain, means: int, widths: int) -> RateModel:
    return RateModel(BeliefChain(amis, means, widths), counters_of(amis.link, has_pairs(amis.link)))


def belief_policy(task: Task, best: Optimum[Any]) -> BeliefTablePolicy:
    chain = best.model.chain
    after_nack = [chain.nearest(rounds) for rounds in range(1 + has_pairs(task.link))]
    tables = chain.reports.nodes, best.action, chain.shares, after_nack
    return BeliefTablePolicy(task, best.model.states, *tables)  # type: ignore[arg-type]


@lru_cache(maxsize=16)
def _solve(task: Task, is_rough: bool) -> Solution:
    link, rates = task.link, len(task.link.rates or ())
    if has_pairs(link):
        widths = 3 if default_sizes(link).nodes >= 18 else 2
        sizes, means = Sizes(32, 24, 32, 128), max(default_sizes(link).nodes // widths, 2)
    else:
        sizes, widths, means = Sizes(48, 48, 64, 192), 6, int(np.clip(768 / rates, 16, 48))
    model = belief_model(ami_chain(task, sizes), means, widths)
    best = solved(model, task, [sizes, means, widths], partial(np.zeros, model.states.size))
    policy = belief_policy(task, best)
    blocks = COUNTED_BLOCKS / (64 if is_rough else 1)

    def counted() -> Entry:
        earned, half_width = count(policy, task, blocks)
        return {"figures": np.array([half_width, *earned.means])}

    def bound() -> Bound:
        return solve_rate_choice(task.with_full_state(), None, None)._bound

    error, *earned = cached_for("count", task, blocks, counted)["figures"].tolist()
    return Solution(
        task, policy, LongRun.of(earned), best.iterations, lambda: error, bound, method=SIMULATED
    )
