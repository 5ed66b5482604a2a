"""Where the interpolated model's nodes go: first on the known cliffs, then where values bend."""

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.fading import Measured
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid, cell_edges
from harq_gym.mdp.states import States

_NARROWEST = 1e-6  # of the axis. An observation in single precision tells a tenth of it.
_LEAST_ATOM = 0.01  # the probability below which a gain gets no nodes of its own
_UNVISITED = 0.02  # the weight of all states alike, as a finer policy may go where this one did not
_EVEN = 0.2  # the fraction of new nodes that go by width alone
_POWER = 0.4  # of a gap's error: 1/3 is best for a bend, and 1/2 for a jump


def first_nodes(link: Link, count: int, atoms: int | None = None) -> Array:
    limit = link.parts.decoder.ami_limit
    nodes = cell_edges(link, Grid(count - 1, 1, graded=True))
    nodes[-1] = limit * (1 - _NARROWEST)
    return _with_atoms(link, nodes, atoms or count // 2)


def _with_atoms(link: Link, nodes: Array, most: int) -> Array:
    """A gain that many blocks have piles AMIs at its multiples, and makes cliffs as far below R."""
    limit, law, curve = link.parts.decoder.ami_limit, link.parts.fading, link.parts.input.curve
    gains, masses = np.empty(0), np.empty(0)
    if isinstance(law, Measured):
        gains = link.parts.input.carries(link.parts.channel.scale * 10 ** (law.values_db / 10))
        masses = law.counts / law.counts.sum()
    elif curve is not None:
        gains, masses = curve[-1:], np.ones(1)
    blocks = np.arange(1, link.max_rounds)[:, None]
    sums, masses = (blocks * gains).ravel(), (masses**blocks).ravel()
    inside = (masses >= _LEAST_ATOM) & (sums < limit) & (sums > _NARROWEST * limit)
    sums = sums[inside][np.argsort(-masses[inside], kind="stable")[:most]]
    margin = _NARROWEST * limit / 2
    added = np.r_[sums, limit - sums - margin, limit - sums + margin]
    nodes = np.union1d(nodes, added[(added > 0) & (added < nodes[-1])])
    return nodes[np.diff(nodes, prepend=-np.inf) > margin / 100]


def refined_nodes(states: States, h: Array, distribution: Array, count: int) -> Array:
    """The nodes of `states` and more, up to `count`, where interpolating `h` costs the most."""
    nodes, widths = states.nodes, np.diff(states.nodes)
    worth = _errors(states, h, distribution + _UNVISITED / states.size) ** _POWER
    worth = (1 - _EVEN) * worth / (worth.sum() + 1e-300) + _EVEN * widths / nodes[-1]
    pieces = np.ones(len(widths), int)
    for _ in range(count - len(nodes)):
        pieces[
            np.argmax(worth / (pieces + 0.5) * (widths > 2 * pieces * _NARROWEST * nodes[-1]))
        ] += 1
    split = zip(nodes, nodes[1:], pieces, strict=False)
    return np.concatenate([*(np.linspace(*gap, endpoint=False) for gap in split), nodes[-1:]])


def _errors(states: States, h: Array, weights: Array) -> Array:
    """For each gap, how far h may be from the straight line there, times how often it is met."""
    widths = np.diff(states.nodes)
    errors = np.zeros(len(widths))
    for layer in range(1, len(states.counters)):
        span, shape = states.span(layer), states.shape(layer)
        values, mass = h[span].reshape(shape), weights[span].reshape(shape)
        for axis in (1, 2)[: 1 + (shape[2] > 1)]:
            along, met = (each.swapaxes(axis, 2).reshape(-1, shape[1]) for each in (values, mass))
            bends = np.pad(np.abs(np.diff(np.diff(along) / widths)), ((0, 0), (1, 1)), "edge")
            # The neighbouring lines meet this far from a gap's own. A bend on a node costs nothing.
            left, right = bends[:, :-1], bends[:, 1:]
            height = widths * left * right / (left + right + 1e-300)
            errors += (height * (met[:, :-1] + met[:, 1:])).sum(axis=0)
    return errors
