"""A grid's policy, acting on the link's real, continuous state."""

from functools import cached_property
from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym._runtime.compiling import compiled_in_place
from harq_gym.envs.feedback import Amis
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.link.modulation import snr_for_capacity
from harq_gym.mdp.failure import missing_ami
from harq_gym.mdp.states import HEAD, Points, States
from harq_gym.policies.base import Baseline

_LEAST_NEED = 1e-12  # bits; one more round may itself be enough, and needs are divided


class TabularPolicy(Baseline):
    """Takes the action of the cell that the observation lies in, with p fitted to the AMI.

    `modes` and `shares` hold that action for each of the solution's `states`.

    Args:
        needs: The AMI that the head lacks, by rounds used and at each edge of the cells. By default
            the decoder tells.
    """

    def __init__(
        self, task: Task, states: States, action: Action, needs: Array | None = None
    ) -> None:
        super().__init__(task)
        self._states, self._action, self._given_needs = states, action, needs
        self.modes, self.shares = action.mode, action.p
        self._follows_ami = task.actions != "discrete" and task.feedback.shows_state

    def _record(self) -> Record:
        states = self._states
        grid = {"edges": states.edges, "nodes": states.nodes, "counters": states.counters}
        return super()._record() | {
            "states": grid | {"channel_states": states.channels},
            "action": self._action._asdict(),
            "needs": self._given_needs,
        }

    def _rebuild(self, record: Record) -> None:
        task, action = record["task"], Action.of(record["action"])
        states = States(task.link, **record["states"])
        TabularPolicy.__init__(self, task, states, action, record["needs"])

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, None]:
        self._check_observations(obs)
        assert isinstance(self._task.feedback, Amis)
        return self.at(self._states.locate(*self._task.feedback.read(obs))), None

    def at(self, points: Points) -> Action:
        index = self._states.index(points)
        action, curve = self._action.take(index), self._task.link.parts.input.curve
        if self._follows_ami:
            _keep_head_threshold(action, self._planned_needs[index], self._need(points), curve)
        return action

    @cached_property
    def _planned_needs(self) -> Array:
        return self._need(self._states.points)

    def _need(self, points: Points) -> Array:
        rounds, ami = self._states.counters[points.layer, HEAD], points.I1
        if len(self._needs) == 1:
            return np.interp(ami, self._states.edges, self._needs[0])
        need = np.empty(len(ami))
        for k in np.unique(rounds).tolist():
            need[rounds == k] = np.interp(ami[rounds == k], self._states.edges, self._needs[k])
        return need

    @cached_property
    def _needs(self) -> Array:
        """With one row, if the rounds make no difference."""
        needs = self._given_needs
        if needs is None:
            needs = missing_ami(self._states.link, self._states.edges)
        needs = np.maximum(needs, _LEAST_NEED)
        return needs[-1:] if np.all(needs[1:] == needs[-1]) else needs


@compiled_in_place
def _keep_head_threshold(
    action: Action, planned_need: Array, need: Array, curve: Array | None
) -> None:
    """Adjust p so that the head decodes above the same SNR as it would from its cell's midpoint.

    A good share is often just enough: for a measured SNR that many blocks have, or for what a
    saturating input or a superposed layer can carry. Unadjusted, half of each cell would miss.
    """
    mode, p = action
    for lane in range(len(p)):
        if mode[lane] in (ONE_PACKET, DROP):
            continue
        ratio = need[lane] / planned_need[lane]
        if mode[lane] == SUPERPOSITION:  # p is proportional to sinr / (1 + sinr)
            sinr = snr_for_capacity(need[lane], curve)
            ratio = (1 + 1 / snr_for_capacity(planned_need[lane], curve)) / (1 + 1 / sinr)
        p[lane] = min(max(p[lane] * ratio, p[lane] / 16), 1 - (1 - p[lane]) / 16)
