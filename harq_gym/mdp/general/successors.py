"""Where one state and action lead, and what they earn, averaged over the noise.

The step is first tried at a few *probes* of the scanned input. Wherever two neighbouring results
lie far apart, it is tried again halfway between them. "Far" is another counted value, a continuous
one more than a cell away, or a clearly different reward or cost. So the tries crowd round each
jump, and follow a moving state cell by cell. The probability between two neighbours then goes half
to each.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym._runtime.step_calls import take_step
from harq_gym.mdp.general.grid import StateGrid, corners_of, position
from harq_gym.mdp.general.quadrature import NO_INPUT, Quadrature
from harq_gym.protocol.definition import Definition

_DEEPEST_HALVING = 64
# A try's last two columns hold its row of the quadrature's table, and the CDF.
_AT = -2
_BELOW = -1


class Workspace(NamedTuple):
    """The arrays in which `find_successors` works, and leaves its answer.

    Attributes:
        nodes: The successors.
        probabilities: Of each successor.
        moments: The mean of each outcome, and in a second row the mean of its square.
        is_reached: By node: whether it has ever been a successor.
        steps_taken: One number, which measures the work done so far.
        tries: A stack. A row has the next state's positions, the outcomes, `_AT` and `_BELOW`.
        closeness: For each position and outcome, 1 over the distance that counts as far.
        entry_of: By node: where it stands in `nodes`, or -1.
    """

    address: int
    slate: Array
    nodes: Array
    probabilities: Array
    moments: Array
    is_reached: Array
    steps_taken: Array
    tries: Array
    closeness: Array
    entry_of: Array
    corners: Array
    corner_weights: Array

    @classmethod
    def of(cls, definition: Definition, grid: StateGrid, quadrature: Quadrature) -> "Workspace":
        outcomes = len(definition.outcomes)
        corners = 2 ** np.count_nonzero(~grid.is_counted)
        closeness = np.hstack([np.where(grid.is_counted, 2.0, 1.0), np.zeros(outcomes)])
        return cls(
            address=definition.step.address,
            slate=definition.step.new_slate(),
            nodes=np.empty(grid.size, np.int32),
            probabilities=np.empty(grid.size),
            moments=np.zeros((2, outcomes)),
            is_reached=np.zeros(grid.size, bool),
            steps_taken=np.zeros(1, np.int64),
            tries=np.zeros((len(quadrature.probes) + _DEEPEST_HALVING, len(closeness) + 2)),
            closeness=closeness,
            entry_of=np.full(grid.size, -1, np.int32),
            corners=np.empty(corners, np.int64),
            corner_weights=np.empty(corners),
        )


@compiled_in_place
def find_successors(
    state: Array, action: Array, grid: StateGrid, quadrature: Quadrature, work: Workspace
) -> int:
    """Fill in the workspace's `nodes`, `probabilities` and `moments`. Return how many nodes."""
    ticks, firsts, strides, is_counted = grid
    values, weights, scanned, table, probes, finest, resolution = quadrature
    address, slate, nodes, probabilities, moments, is_reached, steps_taken = work[:7]
    tries, closeness, entry_of, corners, corner_weights = work[7:]
    size = len(state)
    columns = len(closeness)
    noise_at = size + len(action)
    results_at = noise_at + values.shape[1]

    def try_step(row: int, at: float) -> None:
        """Take the step with the scanned input at this row of its table, and stack the result."""
        if scanned != NO_INPUT:
            tries[row, _AT] = at
            tries[row, _BELOW] = _between_rows(table, at, 0)
            slate[noise_at + scanned] = _between_rows(table, at, 1)
        take_step(address, slate)
        steps_taken[0] += 1
        for place in range(size):
            value = slate[results_at + place]
            if is_counted[place]:
                tries[row, place] = value - ticks[firsts[place]]
            else:
                tries[row, place] = position(ticks, firsts[place], firsts[place + 1], value)
        for place in range(size, columns):
            tries[row, place] = slate[results_at + place]

    def add(row: int, probability: float, count: int) -> int:
        """Give a try this probability. Return how many successors there are now."""
        for outcome in range(columns - size):
            value = tries[row, size + outcome]
            moments[0, outcome] += probability * value
            moments[1, outcome] += probability * value * value
        for corner in range(corners_of(tries, row, strides, corners, corner_weights)):
            node = corners[corner]
            if entry_of[node] < 0:
                entry_of[node] = count
                nodes[count] = node
                probabilities[count] = 0.0
                count += 1
            probabilities[entry_of[node]] += probability * corner_weights[corner]
        return count

    for place in range(size):
        slate[place] = state[place]
    for place in range(len(action)):
        slate[size + place] = action[place]
    moments.fill(0.0)
    count = 0
    for combination in range(len(weights)):
        weight = weights[combination]
        for place in range(values.shape[1]):
            slate[noise_at + place] = values[combination, place]
        if scanned == NO_INPUT:
            try_step(0, 0.0)
            count = add(0, weight, count)
            continue

        top = len(probes) - 1  # the lowest value of the input is on top of the stack
        for probe in range(len(probes)):
            try_step(top - probe, probes[probe])
        for place in range(size, columns):
            spread = _spread(tries, len(probes), place)
            closeness[place] = resolution / spread if spread else 1e300
        held = tries[top, _BELOW]  # the probability that the top of the stack has got so far
        while top > 0:
            distance = _distance(tries, top, closeness)
            gap = tries[top - 1, _AT] - tries[top, _AT]
            if distance > 1 and gap > finest:
                for place in range(columns + 2):
                    tries[top + 1, place] = tries[top, place]
                try_step(top, tries[top, _AT] + gap / 2)
                top += 1
                continue
            between = tries[top - 1, _BELOW] - tries[top, _BELOW]
            if distance > 0:
                count = add(top, weight * (held + between / 2), count)
                held = between / 2
            else:  # the same result, so the next try can stand for both
                held += between
            top -= 1
        count = add(0, weight * (held + 1 - tries[0, _BELOW]), count)

    for entry in range(count):
        entry_of[nodes[entry]] = -1
        is_reached[nodes[entry]] = True
    return count


@inlined
def _between_rows(table: Array, at: float, column: int) -> float:
    row = min(int(at), len(table) - 2)
    return table[row, column] + (at - row) * (table[row + 1, column] - table[row, column])


@inlined
def _spread(tries: Array, rows: int, column: int) -> float:
    least = most = tries[0, column]
    for row in range(1, rows):
        least = min(least, tries[row, column])
        most = max(most, tries[row, column])
    return most - least


@inlined
def _distance(tries: Array, top: int, closeness: Array) -> float:
    """Return how far the top two tries lie apart. Above 1 is far."""
    distance = 0.0
    for column in range(len(closeness)):
        apart = abs(tries[top, column] - tries[top - 1, column])
        distance = max(distance, apart * closeness[column])
    return distance
