"""The meter behind a trial, which counts a learner's blocks and what they cost it."""

import os
from array import array
from collections.abc import Iterator
from multiprocessing.context import get_spawning_popen
from typing import Any, Self

import numpy as np

from harq_gym import InputError
from harq_gym.envs import Hidden, Task
from harq_gym.link import Action, Array
from harq_gym.link.records import State
from harq_gym.scoring import pending_value, regret

_HIDDEN_COLUMNS = len(State._fields) + 2  # the state, the last SNR and the mean SNR
_BLOCKS_AT_ONCE = 2**18  # as the regret is worked out, which takes far more memory than its record
_ELSEWHERE = (
    "a trial's environments cannot run in another process or from a pickle, where their blocks "
    "would not be charged; use trial.make_env(lanes), or DummyVecEnv or SyncVectorEnv"
)


class Meter:
    """Counts blocks, and keeps each one's true state and action until learning is over.

    Against the optimum a learner loses the regret of its actions, and what its pending packets were
    worth whenever a reset, a time limit or the end of learning throws them away.

    A trial has one meter. Copies of its environments share it, and a pickle of it counts nothing
    and so allows nothing.

    Args:
        kind: That of the link's actions, or None to keep no states and count only the rewards.
    """

    def __init__(self, blocks: int, kind: type[Action] | None) -> None:
        self.blocks = blocks
        self.used = 0
        self.earned = 0.0
        self._kind = kind
        self._process: int | None = os.getpid()
        # Both tables grow by rows: a state and its action, or a state that was thrown away.
        self._sent = array("d")
        self._discarded = array("d")

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if get_spawning_popen():  # an error in the worker would reach the learner as a closed pipe
            raise InputError(_ELSEWHERE)
        return Meter, (0, None), {"_process": None}

    @property
    def keeps_states(self) -> bool:
        return self._kind is not None

    def allow(self, blocks: int) -> None:
        """Refuse a step of so many blocks, unless it can be charged."""
        if self._process != os.getpid():
            raise InputError(_ELSEWHERE)
        if self.used + blocks > self.blocks:
            raise InputError(
                f"the learner stepped past its budget: {self.used:,} of {self.blocks:,} blocks "
                f"were used, and this step takes {blocks:,}"
            )

    def charge(self, blocks: int, reward: Any) -> None:
        self.used += blocks
        self.earned += float(np.sum(reward))

    def keep(self, before: Hidden, action: Action) -> None:
        """Note the blocks of one step: the state of each lane, and the action that it sent."""
        _append(self._sent, [*before.state, before.last_snr, before.mean_snr_db, *action])

    def discard(self, hidden: Hidden) -> None:
        """Note the pending packets that these lanes throw away."""
        is_pending = hidden.state.k1 > 0
        if self.keeps_states and is_pending.any():
            state, last_snr, mean_snr_db = hidden.take(is_pending)
            _append(self._discarded, [*state, last_snr, mean_snr_db])

    def regret(self, task: Task) -> float:
        """Against the best continuous share, whichever encoding the learner chose."""
        assert self._kind
        task = Task(task.link)
        total = 0.0
        for columns in _in_parts(self._sent, _HIDDEN_COLUMNS + len(self._kind._fields)):
            mode, p, *rate_index = columns[_HIDDEN_COLUMNS:]
            action = self._kind._make([mode.astype(np.int64), p, *np.array(rate_index, np.int64)])
            total += regret(task, _hidden_in(columns), action).sum()
        for columns in _in_parts(self._discarded, _HIDDEN_COLUMNS):
            total += pending_value(task, _hidden_in(columns)).sum()
        return float(total)


def _append(table: "array[float]", columns: list[Array]) -> None:
    table.frombytes(np.array(columns, float).T.tobytes())


def _in_parts(table: "array[float]", width: int) -> Iterator[Array]:
    """Yield the columns of a table, for some of its rows at a time."""
    rows = np.frombuffer(table).reshape(-1, width)
    for first in range(0, len(rows), _BLOCKS_AT_ONCE):
        yield rows[first : first + _BLOCKS_AT_ONCE].T.copy()


def _hidden_in(columns: Array) -> Hidden:
    *state, last_snr, mean_snr_db = columns[:_HIDDEN_COLUMNS]
    return Hidden(State(*state), last_snr, mean_snr_db)
