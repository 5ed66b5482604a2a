"""Planning on transport blocks: the solver of link adaptation, on a fitted BLER.

With K = 1 there are only first transmissions of whole blocks, so the BLER curves are the model.
With one-bit feedback the states are beliefs, as on the ideal link.

The code is measured once, under a plan that puts up with losses and one that avoids them. That fit
then serves every loss penalty and every limit on outage.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import expit

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.mdp.adaptation.coded import CodedChain, Transmission
from harq_gym.mdp.adaptation.csi import ChannelLaws, RiceLaws
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.packet import PacketChain
from harq_gym.mdp.adaptation.sizes import Sizes, counters_of, has_pairs, shares_for
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.mdp.transitions import LongRun
from harq_gym.phy.bler_curves import bler_curves
from harq_gym.policies.base import Baseline
from harq_gym.pomdp.assumed_density import BeliefChain
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.planner import measuring
from harq_gym.solvers.planner.bler_model import BlerModel
from harq_gym.solvers.planner.features import Features
from harq_gym.solvers.planner.solving import predicted_solution
from harq_gym.solvers.planner.trials import LinkLevelSimulator
from harq_gym.solvers.rate_choice import best_of, table_policy
from harq_gym.solvers.rate_one_bit import belief_policy
from harq_gym.solvers.solution import Solution

_ALONE = Sizes(nodes=24, shares=0, reports=128, bins=256)
_SHARING = Sizes(nodes=32, shares=48, reports=64, bins=256, channel_states=12)
_PAIRS = Sizes(nodes=12, shares=24, reports=24, bins=128, channel_states=4)
# A slot has a dozen times as many formats.
_IN_A_SLOT = Sizes(nodes=21, shares=0, reports=64, bins=192, channel_states=8)
_ROUGH = 0.6  # for plans that only steer a measurement
# Shares of the usual count. With no sharing there is less to measure.
_BLOCKS_ALONE = 0.3
_BLOCKS_SHARING = 1.5
_CAREFUL_PENALTY = 4.0  # times the ergodic capacity, at which about 1% of packets are lost

Plan = Optimum[RateModel]


class McsPlanner:
    """For a task without a loss penalty."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.features = Features(task.link)
        usual = measuring.blocks_for(self.features)
        self.blocks = usual * (_BLOCKS_SHARING if task.link.can_share else _BLOCKS_ALONE)

    @property
    def has_beliefs(self) -> bool:
        return not self.task.feedback.shows_state

    def chain(
        self, fit: BlerModel, fineness: float = 1.0, laws: ChannelLaws | None = None,
        has_hindsight: bool = False,
    ) -> PacketChain:  # fmt: skip
        """Return a packet's chain under this fit, on the link's channel or on that of `laws`.

        Hindsight makes beliefs narrow, so their grid then has more means and fewer widths.
        """
        link = self.task.link
        laws = laws or RiceLaws(link)
        sizes = self._sizes().scaled(fineness)
        shares = self._whole_symbols(sizes.shares)
        transmission = self._transmission(fit)
        if not self.has_beliefs:
            return CodedChain(link, laws.model(sizes), shares, sizes.nodes, transmission)
        to_estimate, to_snr = laws.models_for_acks(sizes)
        amis = CodedChain(link, to_snr, shares, sizes.nodes, transmission)
        if has_pairs(link):
            means = 6
            widths = 2
        elif has_hindsight:
            means = sizes.nodes * 5 // 6
            widths = 2
        else:
            means = sizes.nodes // 3
            widths = 5
        return BeliefChain(to_estimate, amis, means, widths)

    def _sizes(self) -> Sizes:
        link = self.task.link
        if not link.can_share:
            sizes = _ALONE
        elif link.ofdm_symbols:
            sizes = _IN_A_SLOT
        else:
            sizes = _PAIRS if has_pairs(link) else _SHARING
        if self.has_beliefs:
            return sizes._replace(nodes=2 * sizes.nodes, shares=sizes.shares // 2)
        return sizes

    def model(self, chain: PacketChain, loss_penalty: float) -> RateModel:
        link = self.task.link
        return RateModel(chain, counters_of(link, has_pairs(link)), loss_penalty)

    def plan(self, chain: PacketChain, loss_penalty: float) -> Plan:
        model = self.model(chain, loss_penalty)
        return best_of(model, model.zero_values())

    def simulator(self, progress: Progress) -> LinkLevelSimulator:
        return LinkLevelSimulator(self.task, self.features, progress)

    @cached_property
    def fit(self) -> BlerModel:
        guess = BlerModel.first_guess(self.features)
        link = self.task.link
        if link.max_rounds == 1:
            return guess

        def best_policies(fit: BlerModel) -> list[Baseline]:
            chain = self.chain(fit, _ROUGH)
            penalties = 0, _CAREFUL_PENALTY * link.ergodic_capacity
            return [self.policy(self.task, self.plan(chain, each)) for each in penalties]

        def measure() -> Entry:
            label = f"measuring the code (table {link.mcs_table}, {link.snr_db:g} dB)"
            with Progress(label, self.blocks * measuring.IN_STAGES) as progress:
                simulator = self.simulator(progress)
                fit = measuring.fitted_in_stages(simulator, guess, self.blocks, best_policies)
            return {"weights": fit.weights}

        return guess._replace(
            weights=cached_for("mcs-fit", self.task, self.key, measure)["weights"]
        )

    @property
    def key(self) -> list[Any]:
        return [self.features.codes, self.blocks]

    @cached_property
    def fitted_chain(self) -> PacketChain:
        return self.chain(self.fit)

    def policy(self, task: Task, plan: Plan) -> Baseline:
        return (belief_policy if self.has_beliefs else table_policy)(task, plan)

    def _whole_symbols(self, count: int) -> Array:
        link = self.task.link
        if link.ofdm_symbols and link.can_share:
            return np.linspace(0, 1, link.ofdm_symbols)  # a shared slot has one symbol less
        shares = shares_for(self.task, count)
        symbols = link.blocklength or 1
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
            return expit(-fit.log_odds(described)), self.features.data_share(share) * carried

        return transmit


def planner_for(task: Task) -> McsPlanner:
    actions = task.with_full_state().actions
    plain = replace(task, actions=actions, history=0, show_snr=False)
    return _planner(plain.with_link(loss_penalty=0.0))


_planner = lru_cache(maxsize=3)(McsPlanner)


def propose_mcs(task: Task, is_rough: bool) -> Solution:
    """The best plan on the fit, with that fit's own figures, which no count has checked."""
    planner = planner_for(task)
    plan = planner.plan(planner.fitted_chain, task.link.loss_penalty)
    return _solution(task, planner, plan, errors=np.zeros(2))


def solve_mcs(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    return _solve(task)


@lru_cache(maxsize=16)
def _solve(task: Task) -> Solution:
    planner = planner_for(task)
    penalty = task.link.loss_penalty
    entry = cached_for(
        "mcs", planner.task, [*planner.key, penalty], lambda: _checked(planner, penalty)
    )
    model = planner.model(planner.fitted_chain, penalty)
    h = entry["h"]
    iterations, *means = entry["numbers"].tolist()
    predicted = LongRun.of(means)._replace(distribution=entry["distribution"])
    plan = Optimum(model, model.greedy(h), predicted.reward(penalty), h, predicted, int(iterations))
    return _solution(task, planner, plan, entry["errors"])


def _solution(task: Task, planner: McsPlanner, plan: Plan, errors: Array) -> Solution:
    found = predicted_solution(task, planner.policy(task, plan), plan, plan.iterations + 1, errors)
    return replace(found, _optimum=None) if planner.has_beliefs else found


def _checked(planner: McsPlanner, penalty: float) -> Entry:
    """The values of the best plan, and its figures by a second fit to a count of that plan."""
    plan = planner.plan(planner.fitted_chain, penalty)
    action = plan.model.greedy(plan.h)  # as it will be found from the cache
    policy = planner.policy(planner.task, replace(plan, action=action))

    def predict(fit: BlerModel) -> LongRun:
        return planner.model(planner.chain(fit), penalty).transitions(action).long_run()

    with Progress("checking the plan", planner.blocks * (1 - measuring.IN_STAGES)) as progress:
        _, predicted, errors = measuring.checked_by_a_count(
            planner.simulator(progress), planner.fit, planner.blocks, policy, predict
        )
    tables = {"h": plan.h, "distribution": predicted.distribution}
    return tables | {"numbers": np.array([plan.iterations, *predicted.means]), "errors": errors}
