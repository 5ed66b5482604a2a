"""Planning on a fitted BLER: the general solver, on the interpolated model.

There is a planner for each kind of feedback. Under limited feedback the result is a good policy
without memory, and not an optimum.
"""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.task import Task
from harq_gym.link.action import HEAD_ALONE, Action
from harq_gym.link.modes import DROP, MODE_NAMES, ONE_PACKET, TIME_SHARING, mode_of_share
from harq_gym.mdp.aggregation import Aggregation
from harq_gym.mdp.failure import BlerTable
from harq_gym.mdp.grid import pair_layers
from harq_gym.mdp.interpolation import InterpolatedModel
from harq_gym.mdp.model import finite_actions
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.mdp.search import solve_interpolated
from harq_gym.mdp.states import IDLE, States, layer_order, outcome, possible_acks
from harq_gym.policies.base import Baseline
from harq_gym.policies.reactive import ReactivePolicy
from harq_gym.policies.tabular import TabularPolicy
from harq_gym.solvers.quantised import by_observation

Plan = Optimum[InterpolatedModel]

_CHANNEL_STATES = 12
_SHARES = 16  # on each side of a half
_MOST_NODES, _FEWEST_NODES = 56, 20
_SETTLED = 2e-5  # of R
_FIXED_SHARES = 7  # that a search under limited feedback may start from
_NEARLY_SURE = 1.2  # of R: the AMI that a share is fitted to, within a cell
_LEAST_NEED = 0.1  # of R


def with_shares(p: Array) -> Action:
    return Action(mode_of_share(p), p)


class Planner(ABC):
    """Its `actions` are whole numbers of symbols, and run from a drop to 1P."""

    #: Whether a count on real bits must put its plans right.
    needs_local_search = True

    def __init__(self, task: Task) -> None:
        self.task, symbols = task, task.link.blocklength
        assert symbols is not None
        half = np.rint(np.linspace(0, 1, _SHARES + 1) ** 1.2 * symbols / 2)
        own = finite_actions(task)
        counts = np.rint(own.p * symbols) if own else np.r_[half, symbols - half]
        self.actions = with_shares(np.unique(counts) / symbols)

    @abstractmethod
    def plan(self, bler: BlerTable, earlier: Plan | None = None, is_final: bool = True) -> Plan:
        """One that is not final only steers a measurement, and may be rough."""

    def policy(self, states: States, action: Action) -> Baseline:
        R = self.task.link.rate
        needs = np.maximum(_NEARLY_SURE * R - states.edges, _LEAST_NEED * R)
        return TabularPolicy(self.task, states, action, needs[np.newaxis])

    def model(self, bler: BlerTable, fineness: float = 1.0) -> InterpolatedModel:
        link = self.task.link
        channel_states = _CHANNEL_STATES if link.parts.channel.has_memory else 1
        pairs = max(pair_layers(link.max_rounds), 1) * channel_states
        count = int(fineness * np.clip(_MOST_NODES / pairs**0.2, _FEWEST_NODES, _MOST_NODES))
        # Closest together around R, which is two thirds of the limit.
        nodes = np.interp(np.linspace(0, 1, count), [0, 0.45, 0.9, 1], [0, 0.5, 0.83, 1])
        states = self._states(link.parts.decoder.ami_limit * nodes, channel_states)
        return InterpolatedModel(states, 2 * count, bler)

    def _states(self, nodes: Array, channel_states: int) -> States:
        return States.on_nodes(self.task.link, nodes, channel_states)


class FullStatePlanner(Planner):
    needs_local_search = False

    def plan(self, bler: BlerTable, earlier: Plan | None = None, is_final: bool = True) -> Plan:
        settled = _SETTLED * self.task.link.max_rate
        plan = solve_interpolated(self.model(bler, 0.5), self.actions, earlier, settled)
        if is_final:
            plan = solve_interpolated(self.model(bler), self.actions, plan, 20 * settled)
        return plan


class QuantisedPlanner(Planner):
    def model(self, bler: BlerTable, fineness: float = 0.7) -> InterpolatedModel:
        """Rougher, since each step takes every action's value in every state."""
        return super().model(bler, fineness)

    def plan(self, bler: BlerTable, earlier: Plan | None = None, is_final: bool = True) -> Plan:
        model = self.model(bler)
        states, values = model.states, partial(model.action_values, self.actions)
        fixed = np.linspace(self.actions.size - 1, 1, _FIXED_SHARES).astype(int)
        starts = [self.actions.item(index).repeated(states.size) for index in fixed]
        aggregation = Aggregation(model, self._groups(states), self.actions, values)
        return aggregation.solve(*[earlier.action] if earlier else starts)

    def _groups(self, states: States) -> Array:
        return by_observation(self.task, states)


class OneBitPlanner(QuantisedPlanner):
    """The last block's ACKs are all that hints at the AMIs, so a layer also stands for those."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        layers, leads_to = [(IDLE, (0, 0))], {}
        for layer in layers:
            for mode in (ONE_PACKET, DROP, TIME_SHARING):
                for acks in possible_acks(mode):
                    after = outcome(layer[0], mode, *acks, task.link.max_rounds).counters
                    seen = (0, 0) if IDLE in (layer[0], after) else acks
                    leads_to[layer, mode, acks] = reached = after, seen
                    layers += [reached] * (reached not in layers)
        self._layers = layers = sorted(layers, key=lambda layer: layer_order(layer[0]))
        self._following = np.zeros((len(layers), len(MODE_NAMES), 2, 2), np.intp)
        for (layer, mode, acks), reached in leads_to.items():
            self._following[layers.index(layer), mode, *acks] = layers.index(reached)

    def policy(self, states: States, action: Action) -> Baseline:
        K = self.task.link.max_rounds
        table = HEAD_ALONE.repeated(4 * K * K).take(np.arange(4 * K * K).reshape(K, K, 2, 2))
        seen = np.reshape(self._layers, (-1, 4))
        table.put(tuple(seen.T), action.take(states.offsets[:-1]))
        return ReactivePolicy(self.task, table)

    def _states(self, nodes: Array, channel_states: int) -> States:
        layers = {"counters": [each for each, _ in self._layers], "following": self._following}
        return States.on_nodes(self.task.link, nodes, channel_states, **layers)

    def _groups(self, states: States) -> Array:
        return states.points.layer
