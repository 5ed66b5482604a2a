"""Many copies of a problem, stepped by one compiled call."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record, Stored
from harq_gym._runtime.compiling import compiled
from harq_gym._runtime.step_calls import StepFailed, take_step
from harq_gym.link.stream import SnrStream
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.spaces import Encoding, are_valid, decode_one, observations_of, observe


class ProblemLanes(Stored):
    """A *lane* is one copy. The noise comes from one generator for all, or from one for each.

    Attributes:
        states: A row for each lane.
    """

    def __init__(
        self, definition: Definition, rngs: Sequence[np.random.Generator], count: int
    ) -> None:
        self.definition = definition
        self.encoding = Encoding(definition.actions)
        self.stream = SnrStream(definition.noise, rngs, count)
        self.states = np.tile(definition.state.start, (count, 1))
        self._slate = definition.step.new_slate()
        self._every_lane = np.ones(count, bool)

    def restart(self, mask: Array, _means: None = None) -> Array:
        """Put these lanes on the start, and return their observations."""
        self.states[mask] = self.definition.state.start
        return observations_of(self.definition, self.states[mask])

    def step(
        self, actions: Any, resting: Array | None = None
    ) -> tuple[Array, Array, dict[str, Any]]:
        """Return the observations, the rewards and Gymnasium's vector `info`, all in new arrays.

        Args:
            resting: The lanes that are about to be restarted. Their results mean nothing.
        """
        members = self.encoding.as_rows(actions, self._every_lane.shape)
        # A lane with a seed of its own must go on repeating the single environment.
        if resting is not None and len(self.stream.rngs) == len(members):
            self.encoding.decode(actions, resting.shape)  # or raise, before anything changes
            self.stream.pause(resting)
        obs, outcomes = self.step_rows(members)
        present = self._every_lane.copy()
        info = {}
        for place, name in enumerate(self.definition.outcomes[1:], 1):
            info[name] = outcomes[place]
            info["_" + name] = present
        return obs, outcomes[0], info

    def step_rows(self, members: Array) -> tuple[Array, Array]:
        """Return the observations by lane, and the outcomes by kind and lane."""
        definition = self.definition
        stream = self.stream
        obs = np.empty((len(members), len(definition.observed)), np.float32)
        outcomes = np.empty((len(definition.outcomes), len(members)))
        try:
            is_valid = _step_all(
                definition.step.address, self._slate, self.states, definition.state.ranges,
                definition.observed, members, definition.actions.ranges, self.encoding.is_discrete,
                stream.rows, stream.cursor, obs, outcomes,
            )  # fmt: skip
        except StepFailed:
            error = definition.step.explain(self._slate)
            raise error from error.__cause__
        if not is_valid:
            raise self.encoding.invalid()
        stream.advance()
        return obs, outcomes

    def _record(self) -> Record:
        return {"definition": self.definition, "states": self.states, **self.stream.record()}

    def _restore(self, record: Record) -> None:
        spare_rngs = [np.random.default_rng(0) for _ in record["rngs"]]
        ProblemLanes.__init__(self, record["definition"], spare_rngs, len(record["states"]))
        self.states = record["states"]
        self.stream.restore(record)


@compiled
def _step_all(
    address: int, slate: Array, states: Array, state_ranges: Array, observed: Array,
    members: Array, action_ranges: Array, is_discrete: bool, noise: Array, cursor: int,
    obs: Array, outcomes: Array,
) -> bool:  # fmt: skip
    """Step each lane. Return False, and change nothing, if a member is no action."""
    if not are_valid(members, is_discrete):
        return False
    lanes, size = states.shape
    noise_at = size + len(action_ranges)
    results_at = noise_at + noise.shape[1]
    next_state = slate[results_at:]
    for lane in range(lanes):
        for place in range(size):
            slate[place] = states[lane, place]
        decode_one(members, lane, action_ranges, is_discrete, slate, size)
        for place in range(noise.shape[1]):
            slate[noise_at + place] = noise[cursor, place, lane]
        take_step(address, slate)
        for place in range(size):
            states[lane, place] = next_state[place]
        for entry in range(len(observed)):
            obs[lane, entry] = observe(next_state, state_ranges, observed[entry])
        for place in range(len(outcomes)):
            outcomes[place, lane] = next_state[size + place]
    return True
