"""Finding out whether a policy, with its wrappers, gives the same action whenever it is asked.

A short rollout is recorded and then replayed, in order and out of order. Sampling, and any memory
that is not handed back as `state`, show as a changed action.
"""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.checks import InputError
from harq_gym.envs.acting import Actor, is_torch_module
from harq_gym.envs.unwrapping import USUAL_TIME_LIMIT
from harq_gym.scoring.entrant import Entrant
from harq_gym.scoring.rollouts import BareRollout, Log, WrappedRollout, lanes_in_a_copy
from harq_gym.scoring.snapshot import Snapshot, is_from_a_library

# Primes, so that a policy which cycles through a few actions cannot fall into step with them.
_LANES, _BLOCKS = 61, 127
_FEW = 13
_SAME_SHARE = 1e-4  # a network rounds differently in another batch
_FLIPS = 1e-3  # and then, at a near tie, may choose another mode


class Nature(Enum):
    MEMORYLESS = auto()  # a function of the bare observation
    REMEMBERS = auto()  # a function of that and of the `state` that it hands back
    SAMPLES = auto()  # neither, but its lanes are independent and it acts in the bare spaces
    WRAPPED = auto()  # it must be rolled out through the wrappers
    ALONE = auto()  # and one stack at a time, since there is state that copies would share


def nature_of(entrant: Entrant) -> Nature:
    """A policy that keeps a memory in itself is left as it was before the probe."""
    before = Snapshot(entrant.policy)
    try:
        nature = _probed(entrant)
    except Exception as error:
        # Its memory may have room only for the lanes of its own environment.
        keeps_memory = before.is_outdated() or not isinstance(error, InputError)
        before.restore()
        if not (keeps_memory and hasattr(entrant.policy, "predict") and _runs_alone(entrant)):
            raise
        nature = Nature.ALONE
    if nature not in (Nature.MEMORYLESS, Nature.REMEMBERS) and before.is_outdated():
        before.restore()
        return Nature.ALONE
    return nature


def _runs_alone(entrant: Entrant) -> bool:
    try:
        WrappedRollout(entrant, np.random.default_rng(0), 1).run(8)
    except Exception:
        return False
    return True


def _probed(entrant: Entrant) -> Nature:
    batched = _takes_batches(entrant.policy)
    if entrant.in_bare_spaces is not None:
        if not entrant.deterministic and hasattr(entrant.policy, "num_timesteps"):
            nature = None  # DQN explores in so few calls that a probe could miss them all
        elif entrant.is_ours and entrant.deterministic:
            _, memory = Actor(entrant.policy, entrant.task).act(entrant.task.first_observation())
            nature = Nature.MEMORYLESS if memory is None else Nature.REMEMBERS
        else:
            nature = _nature_if_repeatable(entrant)
        if nature or (batched and entrant.stack.is_bare):
            return nature or Nature.SAMPLES
    return Nature.WRAPPED if batched and _copies_are_independent(entrant) else Nature.ALONE


def _nature_if_repeatable(entrant: Entrant) -> Nature | None:
    rng = np.random.default_rng(0)
    rollout: BareRollout | WrappedRollout
    if entrant.stack.is_bare:
        rollout = BareRollout(entrant, rng, _LANES)
    elif not any(entrant.stack.lanes) and entrant.stack.vector.num_envs > 4 * _LANES:
        rollout = BareRollout(entrant, rng, _LANES)  # a vector's maps are handed no lane's env
    else:
        rollout = WrappedRollout(entrant, rng, -(-_LANES // lanes_in_a_copy(entrant)))
    rollout.seen = []
    log = rollout.run(min(_BLOCKS, entrant.stack.time_limit or _BLOCKS))
    seen, actor = np.concatenate(rollout.seen), Actor(entrant.in_bare_spaces, entrant.task)

    decisions, memory = [], None
    try:
        for block, obs in enumerate(np.split(seen.copy(), len(seen) // rollout.lanes)):
            *decision, memory = actor.decide(obs, memory, starting=block == 0)
            decisions.append(decision)
    except Exception:  # it ran in the rollout, so it needs more than the observation
        return None
    if _changed(log, *np.hstack(decisions)) > 0:
        return None
    if rollout.remembers:
        return Nature.REMEMBERS
    order = rng.permutation(len(seen))
    mode, p, _ = actor.decide(seen[order])
    if _changed(log.take(order), mode, p) > _FLIPS:
        # It does not sample, so one row's action depends on others.
        return None if is_from_a_library(entrant.policy) else Nature.ALONE
    few = order[log.k1[order] > 0][:_FEW]
    decided = np.array([log.mode[few], log.p[few]])
    if _depends_on_calls(entrant.policy, actor, seen[few], decided):
        return Nature.ALONE
    return Nature.MEMORYLESS


def _depends_on_calls(policy: Any, actor: Actor, obs: Array, decided: Array) -> bool:
    """On their size or their number: the rollout was wide, and shorter than an episode."""
    if not len(obs) or is_from_a_library(policy) or not _takes_batches(policy):
        return False  # a function has been called thousands of times
    with suppress(InputError):  # it may squeeze a batch of one
        if np.abs(decided[:, :1] - actor.decide(obs[:1].copy())[:2]).max() > _SAME_SHARE:
            return True
    later = (actor.decide(obs.copy(), starting=not call)[:2] for call in range(USUAL_TIME_LIMIT))
    return any(np.abs(decided - each).max() > _SAME_SHARE for each in later)


def _takes_batches(policy: Any) -> bool:
    return hasattr(policy, "predict") or is_torch_module(policy)


def _changed(log: Log, mode: Array, p: Array) -> float:
    """The fraction of decisions that differ. With nothing pending none is made."""
    differs = (mode != log.mode) | (np.abs(p - log.p) > _SAME_SHARE)
    pending = log.k1 > 0
    return float(np.sum(differs & pending) / max(pending.sum(), 1))


def _copies_are_independent(entrant: Entrant) -> bool:
    """A wrapper's function is not copied with it, so lanes share whatever that function keeps."""
    runs = []
    for disturbed in (False, True):
        with own_randomness(0):
            rollout = WrappedRollout(entrant, np.random.default_rng(0), 1)
            other = WrappedRollout(entrant, np.random.default_rng(1), 1)
        logs = []
        for step in range(24):
            if disturbed:
                other.run(1)
            with own_randomness(step):
                logs.append(np.array(rollout.run(1)))
        runs.append(np.hstack(logs))
    return runs[0].shape == runs[1].shape and np.allclose(runs[0], runs[1], atol=_SAME_SHARE)


@contextmanager
def own_randomness(seed: int | None) -> Iterator[None]:
    """Seed the process-wide generators that a policy may draw on, and then put them back."""
    start = int(np.random.SeedSequence(seed, spawn_key=(2,)).generate_state(1)[0])
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    with ExitStack() as undo:
        undo.callback(random.setstate, python_state)
        undo.callback(np.random.set_state, numpy_state)
        random.seed(start)
        np.random.seed(start)  # noqa: NPY002
        torch: Any = sys.modules.get("torch")
        if torch is not None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(start)
        yield
