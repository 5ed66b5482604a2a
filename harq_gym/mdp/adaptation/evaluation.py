"""The long-run behaviour of a memoryless policy that chooses rates, by a linear solve."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.feedback import OF_HEAD, OF_NEXT
from harq_gym.envs.task import Task
from harq_gym.interop.acting import Actor
from harq_gym.link.action import Action
from harq_gym.link.modes import is_joint
from harq_gym.link.records import State
from harq_gym.mdp.adaptation.csi import Reports
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.packet import AmiChain
from harq_gym.mdp.adaptation.sizes import (
    Sizes,
    counters_of,
    default_sizes,
    has_pairs,
    shares_for,
)
from harq_gym.mdp.adaptation.states import RateStates
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_evaluation import Evaluation, decide_all
from harq_gym.mdp.saturation import saturates
from harq_gym.mdp.transitions import LongRun

_MOST_QUERIES = 1.5e6
_IDLE_REPORTS, _TURNS = 4096, (0, 4, 1, 5, 2, 6, 3)
_FINER = 1.4  # than the solver's grids, so that its own policies meet states between theirs
_CELLS_AT_FULL_SIZE = 192  # a `Grid` only sets the effort


def evaluate_rate_policy(
    policy: Any, task: Task, grid: Grid | None = None, fineness: float = 1.0
) -> Evaluation | None:
    """None if the policy must be counted instead.

    That is one that heeds the last block's ACKs, or shares blocks on a link that can have two
    packets pending or that `saturates`.
    """
    if task.history:
        return None
    fineness *= min(grid.cells / _CELLS_AT_FULL_SIZE, _FINER) if grid else _FINER
    sizes = default_sizes(task.link.replace(max_rounds=2) if has_pairs(task.link) else task.link)
    if (rough := _long_run(policy, task, sizes.scaled(fineness / 2))) is None:
        return None
    if (run := _long_run(policy, task, sizes.scaled(fineness))) is None:
        return None
    return Evaluation(run, abs(run.throughput - rough.throughput) + 2e-5 * task.link.max_rate)


def _long_run(policy: Any, task: Task, sizes: Sizes) -> LongRun | None:
    link, actor = task.link, Actor(policy, task)
    counters, reports = counters_of(link, with_pairs=False), Reports.on(link, sizes.reports)
    states, actions = RateStates(link, counters, sizes.nodes), []
    if states.offsets[states.deciding] * sizes.reports > _MOST_QUERIES:
        return None
    for layer in range(states.deciding):
        asked = _reports_to_ask(reports, states.shapes[layer, 0])
        state = State(*(field.repeat(asked.shape[1]) for field in states.link_state(layer)))
        # The first node stands for AMIs just above 0, which a policy may tell from 0 itself.
        state = state._replace(I1=np.maximum(state.I1, 1e-4 * state.R1 * state.k1.clip(max=1)))
        obs = task.observe(state, asked.ravel())
        action = decide_all(actor, obs).as_sent(state.k1, state.k2)
        if not task.feedback.shows_amis and _heeds_acks(actor, obs, state, action):
            return None
        if (has_pairs(link) or saturates(link)) and is_joint(action.mode).any():
            return None
        actions.append(action._replace(rate_index=action.rate_index.clip(0)))  # type: ignore[call-arg,attr-defined]
    shares = shares_for(task, sizes.shares)
    shares = shares if any(is_joint(each.mode).any() for each in actions) else shares[[0, -1]]
    chain = AmiChain(link, reports, shares, sizes.nodes, sizes.bins)
    return RateModel(chain, counters).markov_chain(actions).long_run()  # type: ignore[arg-type]


def _reports_to_ask(reports: Reports, states: int) -> Array:
    """A row for each state. A step in the rate must not be taken to lie on a cell's edge.

    So the one idle state is asked at many places in each cell, and the others take turns at a few.
    """
    if states == 1:
        return reports.quantiles(_IDLE_REPORTS // len(reports.nodes) + 1)[None]
    return reports.quantiles(len(_TURNS)).reshape(-1, len(_TURNS)).T[np.resize(_TURNS, states)]


def _heeds_acks(actor: Actor, obs: Array, state: State, without: Action) -> bool:
    for acks in ((0, 1), (1, 0), (1, 1)):
        obs[:, [OF_HEAD, OF_NEXT]] = acks
        if not decide_all(actor, obs).as_sent(state.k1, state.k2).equals(without).all():
            return True
    return False
