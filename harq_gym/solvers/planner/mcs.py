"""Planning on transport blocks: the solver of link adaptation, on a fitted BLER.

With K = 1 there are only first transmissions of whole blocks, so the BLER curves are the model.
With one-bit feedback the states are beliefs, as on the ideal link.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.mdp.adaptation.coded import CodedChain, Transmission
from harq_gym.mdp.adaptation.csi import Reports
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.sizes import Sizes, counters_of, has_pairs, shares_for
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.mdp.transitions import LongRun
from harq_gym.phy.bler_curves import bler_curves
from harq_gym.policies.base import Baseline
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.planner import measuring
from harq_gym.solvers.planner.bler_model import BlerModel
from harq_gym.solvers.planner.features import Features
from harq_gym.solvers.planner.solving import predicted_solution
from harq_gym.solvers.planner.trials import LinkLevelSimulator
from harq_gym.solvers.rate_choice import best_of, table_policy
from harq_gym.solvers.rate_one_bit import belief_model, belief_policy
from harq_gym.solvers.solution import Solution

_ALONE, _SHARING, _PAIRS = Sizes(24, 0, 128, 256), Sizes(32, 48, 64, 256), Sizes(12, 24, 24, 128)
_ROUGH = 0.6  # for plans that only steer a measurement
_BLOCKS_ALONE = 0.25  # of the usual: with no sharing there is far less to measure

Plan = Optimum[RateModel]


class McsPlanner(NamedTuple):
    task: Task
    features: Features

    @property
    def has_beliefs(self) -> bool:
        return not self.task.feedback.shows_state

    def model(self, fit: BlerModel, fineness: float = 1.0) -> RateModel:
        link = self.task.link
        sizes = _PAIRS if has_pairs(link) else _SHARING if link.can_share else _ALONE
        if self.has_beliefs:
            sizes = sizes._replace(nodes=2 * sizes.nodes, shares=sizes.shares // 2)
        sizes = sizes.scaled(fineness)
        shares, reports = self._whole_symbols(sizes.shares), Reports.on(link, sizes.reports)
        chain = CodedChain(link, reports, shares, sizes.nodes, sizes.bins, self._transmission(fit))
        if self.has_beliefs:
            return belief_model(chain, *(6, 2) if has_pairs(link) else (sizes.nodes // 3, 5))
        return RateModel(chain, counters_of(link, has_pairs(link)))

    def policy(self, plan: Plan) -> Baseline:
        return (belief_policy if self.has_beliefs else table_policy)(self.task, plan)

    def _whole_symbols(self, count: int) -> Array:
        shares, symbols = shares_for(self.task, count), self.task.link.blocklength or 1
        if self.task.actions == "discrete":
            return shares
        counts = np.rint(shares[shares <= 0.5] * symbols)
        return np.unique(np.r_[counts, symbols - counts]) / symbols

    def _transmission(self, fit: BlerModel) -> Transmission:
        link: Any = self.task.link

        def transmit(
            rounds: int, index: Array, ami: Array, share: Any, snr: Array
        ) -> tuple[Array, Array]:
            carried = self.features.carried(index, snr)
            if link.max_rounds == 1:
                return bler_curves(link.parts.decoder).bler(index, snr) + 0 * ami, carried
            described = self.features.of(np.array(rounds), index, ami, share, carried)
            return expit(-fit.log_odds(described)), share * carried

        return transmit


def solve_mcs(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    return _solve(task)


@lru_cache(maxsize=16)
def _solve(task: Task) -> Solution:
    planner = McsPlanner(task, Features(task.link))
    guess = BlerModel.first_guess(planner.features)
    plain = replace(task, actions=task.with_full_state().actions, history=0, show_snr=False)
    blocks = measuring.blocks_for(planner.features) * (1 if task.link.can_share else _BLOCKS_ALONE)
    key = [planner.features.codes, blocks]
    entry = cached_for(
        "mcs", plain, key, lambda: _measure(planner._replace(task=plain), guess, blocks)
    )
    model, h = planner.model(guess._replace(weights=entry["weights"])), entry["h"]
    iterations, *means = entry["numbers"].tolist()
    predicted = LongRun.of(means)._replace(distribution=entry["distribution"])
    plan = Optimum(model, model.greedy(h), predicted.reward(model.loss_penalty), h, predicted, 0)
    found = predicted_solution(task, planner.policy(plan), plan, int(iterations), entry["errors"])
    return replace(found, _optimum=None) if planner.has_beliefs else found


def _measure(planner: McsPlanner, fit: BlerModel, blocks: float) -> Entry:
    link, rough = planner.task.link, None

    def best_policy(fit: BlerModel) -> Baseline:
        nonlocal rough
        model = planner.model(fit, _ROUGH)
        rough = best_of(model, rough.h if rough else np.zeros(model.states.size))
        return planner.policy(rough)

    label = f"measuring the code (table {link.mcs_table}, {link.snr_db:g} dB)"
    with Progress(label, blocks) as progress:
        simulator = LinkLevelSimulator(planner.task, planner.features, progress)
        if link.max_rounds > 1:
            fit = measuring.fitted_in_stages(simulator, fit, blocks, best_policy)
        model = planner.model(fit)
        plan = best_of(model, np.zeros(model.states.size))
        action = model.greedy(plan.h)  # as it will be found from the cache
        plan = replace(plan, action=action)
        _, predicted, errors = measuring.checked_by_a_count(
            simulator, fit, blocks, planner.policy(plan),
            lambda fit: planner.model(fit).transitions(action).long_run(),
        )  # fmt: skip
    tables = {"weights": fit.weights, "h": plan.h, "distribution": predicted.distribution}
    return tables | {"numbers": np.array([plan.iterations + 1, *predicted.means]), "errors": errors}
