"""Which continuous input of the noise is the one to scan.

The others get a fixed rule, so the outcome must be smooth in them once the scanned one is averaged
out. That is tried on the states and actions of a random walk, for each choice in turn.
"""

from functools import lru_cache
from itertools import islice

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.general.grid import first_grid
from harq_gym.mdp.general.quadrature import NO_INPUT, Quadrature, Unsolvable, quantiles
from harq_gym.mdp.general.successors import Workspace, find_successors
from harq_gym.protocol.definition import Definition, random_walk

_LOG_ODDS = np.linspace(-12, 12, 241)
_TRIED = 40
_STEPS_BETWEEN = 5
_GRID_RESOLUTION = 3
_SCAN_RESOLUTION = 33
_JUMP_RATIO = 8  # of a change between two neighbouring values of an input, to the changes beside it
_SMALLEST_JUMP = 2e-3  # of the largest change that the inputs bring about


@lru_cache(maxsize=64)
def scanned_input(definition: Definition) -> int:
    """Return its place in a row of the noise, or `NO_INPUT` if all inputs are discrete."""
    noise = definition.noise
    continuous = [place for place, values in enumerate(noise.values) if values is None]
    if len(continuous) < 2:
        return continuous[0] if continuous else NO_INPUT

    steepest = {}
    jumping = set()
    for scanned in continuous:
        others = [other for other in continuous if other != scanned]
        means = np.array([_means_along(definition, scanned, other) for other in others])
        ranges = np.ptp(means, axis=(0, 1, 2))
        changes = np.abs(np.diff(means, axis=2)) / np.maximum(ranges, 1e-9 * np.abs(means).max())
        beside = np.maximum(changes[:, :, :-2], changes[:, :, 2:])
        jumps = (changes[:, :, 1:-1] > _JUMP_RATIO * beside + _SMALLEST_JUMP).any(axis=(1, 2, 3))
        jumping |= set(np.array(others)[jumps].tolist())
        if not jumps.any():
            steepest[scanned] = changes.max()
    if not steepest:
        names = " and in ".join(f"noise.{noise.fields[place].name}" for place in sorted(jumping))
        raise Unsolvable(
            f"the outcome of a step jumps in {names}, and the solver finds the jumps of only one "
            "continuous input. Give the others a discrete distribution: for `noise.u < 0.1`, take "
            "stats.bernoulli(0.1)"
        )
    return min(steepest, key=steepest.__getitem__)


def tried_inputs(definition: Definition) -> list[Array]:
    """Return the state, the action and the noise of some steps of a random walk."""
    walk = islice(random_walk(definition), 0, _TRIED * _STEPS_BETWEEN, _STEPS_BETWEEN)
    return [inputs for inputs, _ in walk]


def _means_along(definition: Definition, scanned: int, other: int) -> Array:
    """Return the mean next state and outcomes, by step of the walk and by value of `other`."""
    grid = first_grid(definition.state, _GRID_RESOLUTION)
    scan = Quadrature.of(definition.noise, scanned, _SCAN_RESOLUTION)
    work = Workspace.of(definition, grid, scan)
    size = len(definition.state)
    values = quantiles(definition.noise.laws[other], _LOG_ODDS)
    means = []
    for inputs in tried_inputs(definition):
        state, action, noise = np.split(inputs, [size, size + len(definition.actions)])
        quadrature = scan._replace(values=noise[None].copy(), weights=np.ones(1))
        for value in values:
            quadrature.values[0, other] = value
            with definition.step.explaining(work.slate):
                count = find_successors(state, action, grid, quadrature, work)
            next_state = work.probabilities[:count] @ grid.states(work.nodes[:count])
            means.append([*next_state, *work.moments[0]])
    return np.reshape(means, (_TRIED, len(values), -1))
