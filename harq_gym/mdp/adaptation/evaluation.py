"""The long-run behaviour of a memoryless policy that chooses rates, by a linear solve.

The policy is asked for its action at every state of a grid, for many reports. Blocks must be
independent.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.task import Task
from harq_gym.interop.acting import Actor
from harq_gym.link.action import RateAction
from harq_gym.link.modes import is_joint
from harq_gym.link.records import State
from harq_gym.mdp.adaptation.chains import policy_chain
from harq_gym.mdp.adaptation.csi import Reports, RiceLaws, rayleigh_quantiles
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
from harq_gym.mdp.saturation import barely_in_reach, saturates
from harq_gym.mdp.transitions import LongRun

_MOST_QUERIES = 1.5e6
_IDLE_REPORTS = 4096
_TURNS = (0, 4, 1, 5, 2, 6, 3)  # the places within a report's cell, in the order that states take
_FINER = 1.4  # than the solver's grids, so that its own policies meet states between theirs
_CELLS_AT_FULL_SIZE = 192  # a `Grid` only sets the effort


def evaluate_rate_policy(
    policy: Any, task: Task, grid: Grid | None = None, fineness: float = 1.0
) -> Evaluation | None:
    """Return the policy's figures, or None if it must be counted instead.

    That is so if it heeds the last block's ACKs, or shares blocks on a link that can have two
    packets pending or that `saturates`. It is also so if a rate is `barely_in_reach`. The error is
    the distance from grids half as fine.
    """
    link = task.link
    if task.history or barely_in_reach(link):
        return None
    fineness *= min(grid.cells / _CELLS_AT_FULL_SIZE, _FINER) if grid else _FINER
    sizes = default_sizes(link.replace(max_rounds=2) if has_pairs(link) else link)
    if (rough := _long_run(policy, task, sizes.scaled(fineness / 2))) is None:
        return None
    if (run := _long_run(policy, task, sizes.scaled(fineness))) is None:
        return None
    return Evaluation(run, abs(run.throughput - rough.throughput) + 2e-5 * link.max_rate)


def _long_run(policy: Any, task: Task, sizes: Sizes) -> LongRun | None:
    link = task.link
    states = RateStates(link, counters_of(link, with_pairs=False), sizes.nodes)
    if states.offsets[states.deciding] * sizes.reports > _MOST_QUERIES:
        return None
    actor = Actor(policy, task)
    channel = RiceLaws(link).model(sizes)
    actions = []
    shares_blocks = False
    for layer in range(states.deciding):
        if (action := _actions_in(layer, states, channel.reports, actor, task)) is None:
            return None
        actions.append(action)
        shares_blocks |= bool(is_joint(action.mode).any())
        if shares_blocks and (has_pairs(link) or saturates(link)):
            return None
    shares = shares_for(task, sizes.shares) if shares_blocks else np.array([0.0, 1.0])
    chain = AmiChain(link, channel, shares, sizes.nodes)
    return policy_chain(chain, states, actions).long_run()


def _actions_in(
    layer: int, states: RateStates, reports: Reports, actor: Actor, task: Task
) -> RateAction | None:
    """Ask the policy about each of the layer's states. Return None if it heeds the last ACKs."""
    asked = _reports_to_ask(task, reports, states.shapes[layer, 0])
    state = State(*(field.repeat(asked.shape[1]) for field in states.link_state(layer)))
    # The first node stands for AMIs just above 0, which a policy may tell from 0 itself.
    state = state._replace(I1=np.maximum(state.I1, 1e-4 * state.R1 * (state.k1 > 0)))
    obs = task.observe(state, asked.ravel())

    def action_sent() -> Any:
        return decide_all(actor, obs).as_sent(state.k1, state.k2)

    action = action_sent()
    if not task.feedback.shows_amis:
        ack_entries = [task.feedback.index("ack_head"), task.feedback.index("ack_next")]
        for acks in ((0, 1), (1, 0), (1, 1)):
            obs[:, ack_entries] = acks
            if not action_sent().equals(action).all():
                return None
    return action._replace(rate_index=action.rate_index.clip(0))


def _reports_to_ask(task: Task, reports: Reports, states: int) -> Array:
    """Return a row of reports for each state.

    A policy's rate steps up at some report, which must not be taken to lie on a cell's edge. So
    the one idle state is asked at many places in each cell, and the others take turns at a few.
    """
    if states == 1:
        per_cell = _IDLE_REPORTS // len(reports.nodes) + 1
        return rayleigh_quantiles(task.link, reports, per_cell)[None]
    by_place = rayleigh_quantiles(task.link, reports, len(_TURNS)).reshape(-1, len(_TURNS)).T
    return by_place[np.resize(_TURNS, states)]
