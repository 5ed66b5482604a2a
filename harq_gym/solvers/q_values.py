"""The true Q-values of a link: what an action is worth, if the optimum acts from then on.

With g the optimum's long-run mean reward and h its relative values, which are 0 at the start,

    Q(s, a) = r(s, a) - g + sum over s' of P(s' | s, a) h(s').

Nothing is discounted, and the highest Q in a state is h(s). The block is integrated at the real
state and share, so only h comes from the solver's grid.
"""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.link.records import State
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.solvers.on_cells import fine_optimum

_ROUNDING = 1e-4  # of an entry of an observation


class Steps(NamedTuple):
    """A row for each state and the action taken in it. With rates, `last_snr` is the report."""

    state: State
    last_snr: Array
    action: Action

    def take(self, rows: Any) -> "Steps":
        state = State(*(field[rows] for field in self.state))
        return Steps(state, self.last_snr[rows], self.action.take(rows))


def q_values_of(best: Optimum[Any], steps: Steps) -> Array:
    points = best.model.states.locate(steps.state, steps.last_snr)
    return best.model.values_of(steps.action, points, best.h) - best.gain


def with_every_round(task: Task, best: Optimum[Any]) -> Optimum[Any]:
    """The solver may leave out rounds that add nothing to the optimum, but others may use them."""
    if best.model.states.rounds == task.link.max_rounds:
        return best
    return fine_optimum(task.with_full_state())


def steady_q_values(task: Task, best: Optimum[Any], observations: Array, actions: Any) -> Array:
    """Do what `Solution.q_values` does, on a link whose mean SNR is steady."""
    return q_values_of(with_every_round(task, best), read_steps(task, observations, actions))


def hidden_part(task: Task) -> str | None:
    """Say what the observation leaves out of the state, or return None if it is the state."""
    link = task.link
    if not task.feedback.shows_state:
        return f"{task.feedback.label} hides the AMIs"
    if link.harq_processes > 1:
        return f"it shows only one of the {link.harq_processes} HARQ processes"
    if link.parts.mean.moves_each_block:
        return "it does not show the place in the snr_trace"
    if link.parts.mean.moves and not task.show_snr:
        return "without show_snr it hides the mean SNR"
    return None


def read_steps(task: Task, observations: Array, actions: Any) -> Steps:
    """Return the steps behind a user's rows, or refuse a row that the link cannot show."""
    action = task.encoding.decode(actions, len(observations))
    feedback: Any = task.feedback
    is_possible = np.all(observations >= -_ROUNDING, axis=1)
    if feedback.shows_amis:
        state, last_snr = feedback.read(observations)
        means = task.read_mean(observations) if task.show_snr else None
        shown = task.observe(state, last_snr, means)
        is_possible &= np.all(np.abs(shown - observations) <= _ROUNDING, axis=1)
        is_possible &= (state.k2 == 0) | task.link.can_share
    else:
        state = _idle_states(task, observations)
        last_snr = feedback.reports(observations)
        is_possible &= np.all(observations <= 1 + _ROUNDING, axis=1)
    refuse_impossible(observations, is_possible, task.observation_names)
    return Steps(state, last_snr, action)


def _idle_states(task: Task, observations: Array) -> State:
    """ACKs alone tell the state only while no packet is pending."""
    is_pending = task.feedback.counters(observations)[:, 0] > 0
    if is_pending.any():
        raise InputError(
            f"observation {is_pending.argmax()} has a packet pending, whose AMI one-bit feedback "
            "hides. There is no choice in such a block, so keep the rows whose rounds_head is 0"
        )
    rounds = np.zeros(len(observations), int)
    ami = np.zeros(len(observations))
    rate = np.full(len(observations), task.link.max_rate)
    return State(rounds, ami, rate, rounds, ami, rate)


def as_observations(observations: Any, size: int) -> Array:
    """Return a user's observations as a matrix, with a row of `size` numbers for each."""
    try:
        rows = np.asarray(observations, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"observations must be rows of {size} numbers") from None
    if rows.ndim != 2 or rows.shape[1] != size:
        raise InputError(f"observations must have the shape (rows, {size}), got {rows.shape}")
    if not np.isfinite(rows).all():
        raise InputError("observations must be finite numbers, as the env gives them")
    return rows


def refuse_impossible(observations: Array, is_possible: Array, names: tuple[str, ...]) -> None:
    if is_possible.all():
        return
    row = int(is_possible.argmin())
    entries = [f"{name}={value:g}" for name, value in zip(names, observations[row], strict=True)]
    raise InputError(
        f"observation {row} is none that the env can give ({', '.join(entries)}); pass the env's "
        "own observations, before any wrapper scales them"
    )
