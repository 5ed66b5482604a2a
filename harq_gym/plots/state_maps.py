"""What a memoryless policy does in each state, how often it is there, and what that costs."""

from dataclasses import dataclass

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import Action
from harq_gym.mdp.states import States

_MOST_PANELS = 3


@dataclass(frozen=True)
class StateMap:
    """One entry per state. `cost` is visits times regret: in all, the optimum less the reward."""

    name: str
    states: States
    actions: Action
    visits: Array
    cost: Array

    def action(self, layer: int) -> Action:
        """By AMI cell; under correlation, after a block of median SNR."""
        median = int(np.searchsorted(np.cumsum(self.states.channel.weights), 0.5))
        return self.actions.take(self._cells(np.arange(self.states.size), layer)[median])

    def mass(self, values: Array, layer: int) -> Array:
        """`visits` or `cost` by AMI cell, whatever the last SNR."""
        return self._cells(values, layer).sum(axis=0)

    def density(self, values: Array, layer: int) -> Array:
        """`mass` per bit of AMI, since the cells differ in size."""
        mass, widths = self.mass(values, layer), np.diff(self.states.edges)
        return mass / (widths if mass.ndim == 1 else np.outer(widths, widths))

    def _cells(self, values: Array, layer: int) -> Array:
        cells = values[self.states.span(layer)].reshape(self.states.shape(layer))
        return cells if self.states.counters[layer, 1] else cells[..., 0]


def panels(states: States, weights: Array, pending: int) -> list[int]:
    """The layers to draw among those with so many packets pending: the ones that weigh most."""
    layers = np.flatnonzero(np.count_nonzero(states.counters, axis=1) == pending).tolist()
    layers.sort(key=lambda layer: -weights[states.span(layer)].sum())
    return sorted(layers[:_MOST_PANELS])


def panel_title(states: States, layer: int) -> str:
    k1, k2 = states.counters[layer]
    if k2:
        return f"$k_1={k1}$, $k_2={k2}$"
    return f"after {k1} failed round{'s' * int(k1 > 1)} ($k_1={k1}$)"
