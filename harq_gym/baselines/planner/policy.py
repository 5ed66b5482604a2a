"""A plan, acting on what the transmitter observes."""

from itertools import product
from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.planner.layout import Layout
from harq_gym.baselines.policy import Baseline
from harq_gym.checks import InputError
from harq_gym.envs.feedback import Acks, Amis
from harq_gym.envs.task import Task
from harq_gym.link.records import State


class PlannedPolicy(Baseline):
    """Takes the action that the states around the observed one prefer. It has no memory."""

    _depends_on = ("env_id", "actions", "joint", "max_rounds", "observation_size")

    def __init__(self, task: Task, layout: Layout, preference: Array) -> None:
        super().__init__(task)
        self._layout, self._preference = layout, preference

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, None]:
        self._check_observations(obs)
        layout, feedback, K = self._layout, self._task.feedback, self._task.link.max_rounds
        k1, k2 = feedback.counters(obs).T
        if max(k1.max(initial=0), k2.max(initial=0)) >= K:
            raise InputError(f"observation shows a packet with all its {K} rounds used")
        I1 = I2 = last_snr = np.zeros(len(obs))
        heard = feedback.acks(obs) @ [1, 2] if isinstance(feedback, Acks) else 0 * k1
        if isinstance(feedback, Amis):
            (_, I1, _, I2), last_snr = feedback.read(obs)

        channel = np.searchsorted(layout.channel.edges, last_snr)
        preference = np.zeros((len(obs), len(layout.modes)))
        for (node1, part1), (node2, part2) in product(self._around(I1), self._around(I2)):
            index = layout.index(k1, node1, k2, node2, heard)
            preference += (part1 * part2)[:, None] * self._preference[channel, index]
        action = np.where(k1 > 0, preference.argmax(axis=1), -1)
        return layout.modes[action], layout.asked[action], None

    def _around(self, ami: Array) -> tuple[tuple[Array, Array], ...]:
        nodes = self._layout.nodes
        position = np.interp(ami, nodes, range(len(nodes)))
        below = np.minimum(position.astype(int), len(nodes) - 2)
        return (below, below + 1 - position), (below + 1, position - below)


def look_alikes(task: Task, layout: Layout) -> Array | None:
    """A label for each state, shared by those that look the same. None if none do."""
    if task.feedback.shows_state:
        return None
    channels = len(layout.channel.centres)
    k1, k2, I1, I2 = np.tile(layout.table().T, channels)
    seen = np.tile(layout.states[:, :1], (channels, 1))  # the layer
    if task.feedback.shows_amis:
        last_snr = np.repeat(layout.channel.centres, len(layout.states))
        seen = task.observe(State(k1, I1, k2, I2), last_snr)
    return np.unique(seen, axis=0, return_inverse=True)[1].reshape(channels, -1)
