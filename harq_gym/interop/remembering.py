"""Stable-Baselines3's `predict`, for a policy that keeps its memory unless the caller does.

In Stable-Baselines3 the caller holds a policy's memory, and passes it in as `state` at each call.
The common line `action, _ = policy.predict(obs)` would then wipe it in every block. So a call that
leaves `state` out acts on a memory that the policy keeps. Scoring always passes `state`, and so
does SB3's `evaluate_policy`: neither reads or changes the kept memory.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from harq_gym._runtime import Array, InputError


class KeptMemory(NamedTuple):
    state: Any
    lanes: int
    #: The calls since one last gave `episode_start`.
    untold_blocks: int


class Remembering(ABC):
    """A subclass implements `_predict`, which must change neither itself nor `state`."""

    #: It is replaced and never changed, so copies of a policy may share one.
    _kept: KeptMemory | None = None
    #: An episode's length, if the memory of an earlier episode would mislead the policy for good.
    _episode_blocks: int | None = None

    def predict(
        self,
        observation: Any,
        state: Any = ...,
        episode_start: Any = ...,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """Return the action for one observation or a batch, and the policy's memory.

        Args:
            observation: One observation, or a row for each lane.
            state: Leave it out, and the policy keeps its memory from call to call. To hold the
                memory yourself, pass None at first, and then what the last call returned. None for
                both `state` and `episode_start` is the same as leaving both out.
            episode_start: Whether this is an episode's first observation, for all lanes or for
                each. Those lanes forget what they remembered.
            deterministic: If False, a trained agent draws its action as it did in training.

        Raises:
            InputError: If the kept memory cannot belong to these observations.
        """
        obs = np.asarray(observation, np.float32)
        if obs.ndim not in (1, 2):
            raise InputError(f"observation must be one vector or a batch of them, got {obs.shape}")
        batch = np.atleast_2d(obs)
        is_told = episode_start is not ... and episode_start is not None
        starts = _by_lane(episode_start if is_told else False, len(batch))

        # A wrapper with SB3's signature passes on None for both, if it was given neither.
        if state is ... or (state is None and episode_start is None):
            kept = self._kept_for(starts, is_told)
            actions, state = self._predict(batch, kept.state, starts, deterministic)
            untold_blocks = 0 if is_told else kept.untold_blocks + 1
            self._kept = None if state is None else KeptMemory(state, len(batch), untold_blocks)
        else:
            if self._kept and state is self._kept.state:  # the caller has taken it over
                self._kept = None
            actions, state = self._predict(batch, state, starts, deterministic)
        return (actions[0] if obs.ndim == 1 else actions), state

    @abstractmethod
    def _predict(
        self, obs: Array, state: Any, starts: Array, deterministic: bool
    ) -> tuple[Any, Any]:
        """Return each lane's action and the new memory, which is None if there is none to keep."""

    def _kept_for(self, starts: Array, is_told: bool) -> KeptMemory:
        """Return the memory with which these lanes go on, or refuse if it cannot be theirs."""
        kept = self._kept
        if kept is None or starts.all():
            return KeptMemory(None, len(starts), 0)
        if kept.lanes != len(starts):
            raise InputError(
                f"observation has {len(starts)} lane(s), but the policy remembers {kept.lanes} "
                "from its last call; pass episode_start=True to start afresh, or state=None to "
                "ask without that memory"
            )
        if not is_told and self._episode_blocks and kept.untold_blocks > self._episode_blocks:
            raise InputError(
                f"episode_start is needed: the policy has remembered over {self._episode_blocks} "
                "blocks, but its link draws a new mean SNR or bias for each episode; pass "
                "episode_start=True after each reset, and False otherwise"
            )
        return kept

    def _with_memory(self, kept: KeptMemory | None) -> Self:
        """Return a policy that shares this one's tables and networks, but not its kept memory."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._kept = kept
        return twin


def _by_lane(episode_start: Any, lanes: int) -> Array:
    try:
        return np.full(lanes, episode_start, bool)
    except ValueError:
        raise InputError(
            f"episode_start must be one flag, or one for each of the {lanes} lane(s), "
            f"got {episode_start!r}"
        ) from None
