"""Where the solver cuts the AMI axis, and which shares it tries."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError, checks
from harq_gym.link.fading import Measured
from harq_gym.link.modes import JOINT_MODES
from harq_gym.link.parameters import Link
from harq_gym.mdp.failure import is_sharp, survival_table

MOST_GIGABYTES = 8
DEFAULT_TOLERANCE = 2.5e-4  # of R

# Where edges and shares go.
_CELLS_NEAR_LANDMARKS = 0.25  # the fraction of a graded grid's cells spent closing in on landmarks
_CELLS_AT_THRESHOLDS = 1.5  # weight of a soft threshold's own cells: TS likes 1, and SC up to 2.5
_CELLS_NEAR_ZERO = 1.0  # weight of those closing in on 0, if all thresholds lay below it
_LEAST_DENSITY = 0.02  # of cells where hardly a packet gets, so that the last is not vast
_SHARE_MARGIN = 5  # logits beyond 2^-R, so that a faint layer interferes far less than the noise
_MESH = 4096  # steps of the tables that are inverted to place edges and shares


class _Effort(NamedTuple):
    """A default grid. Two pending packets make the work cubic in the cells, and K = 2 has none."""

    cells_alone: int  # up to K = 2
    cells_paired: int  # at K = 3 and 4
    # Beyond that, cells fall as this power of the layers with two packets pending. It is a little
    # less than would hold the time steady, so that time and error both grow slowly with K.
    shrinking: float


_INDEPENDENT = _Effort(384, 96, 0.22)
_CORRELATED = _Effort(96, 40, 0.25)  # fewer cells, as every state comes once per channel state
_CHANNEL_STATES_ALONE, _CHANNEL_STATES_PAIRED = 48, 24
_PAIR_LAYERS_AT_K4 = 3  # the link on which the grids were sized
# With a constellation or measured SNRs, AMIs bunch at certain values, and the error falls as the
# cells' width, not its square. They get so many times the cells, for about twice the time.
_BUNCHED_ALONE, _BUNCHED_PAIRED, _BUNCHED_SHARES = 1.75, 1.33, 48
# Shares only start the search for p, which goes on between them.
_FEWEST_SHARES, _MOST_SHARES = 24, 96

# One policy is evaluated on the first of these whose matrix is small enough.
_EVALUATION_CELLS = (
    1024, 768, 512, 384, 256, 224, 192, 160, 128, 112, 96, 80, 64, 56, 48, 40, 32, 24,
)  # fmt: skip
_EVALUATION_ENTRIES = 1.0e7  # about a second's work
_EVALUATION_ENTRIES_MANY_LAYERS = 2.5e7  # beyond K = 4, where that would leave too few cells
_MOST_EVALUATION_CHANNEL_STATES = 64

# What a model takes in memory.
_BYTES_PER_ENTRY = 12  # a probability and its column
_BYTES_PER_TABLE_VALUE = 8
_TABLES_PAIRED = 4  # of cells^2 values per action: three of cuts, and one layer's Q
_CELLS_REACHED = 0.75  # by a pair, as a fraction of the cells: each packet has about half above it
_SOFT_ENTRIES = 2  # times the sharp: from most cells a packet may now either fail or decode


@dataclass(frozen=True)
class Grid:
    """A discretisation of the link.

    Args:
        cells: Cells of AMI on [0, R], or with `decoding_spread` up to the highest threshold. A
            packet's AMI is quantised to its cell's midpoint, and a new packet's is 0.
        shares: Values of p tried for each joint mode.
        graded: False for even cells and the shares j / (shares + 1). True for cells that narrow
            towards R and shares that crowd towards 0 and 1, where the optimum is most sensitive.
        channel_states: Ranges into which the last block's SNR falls, under `correlation`.

    Example:
        >>> best = harq_gym.solve(harq_gym.Link(max_rounds=2), harq_gym.Grid(cells=31, shares=30))
        >>> print(f"{best.throughput:.4f}")
        3.4036
    """

    cells: int
    shares: int
    graded: bool = False
    channel_states: int = 16

    def __post_init__(self) -> None:
        vars(self).update(
            cells=checks.integer("cells", self.cells, 1, 4096),
            shares=checks.integer("shares", self.shares, 1, 4096),
            graded=checks.flag("graded", self.graded),
            channel_states=checks.integer("channel_states", self.channel_states, 1, 256),
        )


PAPER_GRID = Grid(cells=31, shares=30)


def checked_grid(grid: Any) -> Grid | None:
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"grid must be a harq_gym.Grid, such as PAPER_GRID, got {grid!r}")
    return grid


def scaled(grid: Grid, factor: float) -> Grid:
    """`grid` made finer or coarser in every direction."""
    sizes = grid.cells, grid.shares, grid.channel_states
    cells, shares, channel_states = (max(round(size * factor), 1) for size in sizes)
    return Grid(cells, shares, grid.graded, channel_states)


def cell_edges(link: Link, grid: Grid, levels: int = 0) -> Array:
    """Cell i holds the AMIs in (edges[i], edges[i + 1]].

    Where it can, no cell straddles two of the `levels` of a feedback quantiser.
    """
    limit = link.parts.decoder.ami_limit
    graded = _graded_edges if is_sharp(link) else _soft_edges
    edges = graded(link, grid.cells) if grid.graded else np.linspace(0, limit, grid.cells + 1)
    if levels and np.diff(edges).max() < limit / levels:
        steps = limit * np.arange(1, levels) / levels
        edges[np.abs(edges[:, None] - steps).argmin(axis=0)] = steps
    return edges


def _landmarks(link: Link) -> Array:
    """0, and the AMIs that cells close in on from below.

    Values bend like a square root just below a threshold, and a constellation piles AMI just below
    each multiple of its bits per symbol.
    """
    limit = link.parts.decoder.ami_limit
    saturation = min(link.parts.input.bits_per_symbol, limit)
    return np.minimum(saturation * np.arange(math.ceil(limit / saturation) + 1), limit)


def _cells_between(ranks: Array, cells: int) -> Array:
    """`cells` dealt out to the stretches between rising `ranks`, at least one to each."""
    return np.maximum(np.diff(np.rint(cells * ranks / ranks[-1])), 1).astype(int)


def _graded_edges(link: Link, cells: int) -> Array:
    landmarks = _landmarks(link)
    # The square root gives a short last stretch more than its share, as it holds the threshold.
    counts = _cells_between(np.cumsum(np.diff(landmarks, prepend=0) ** 0.5), cells)

    short_by = np.linspace(0, 1, _MESH + 1) ** 3
    rank = (1 - _CELLS_NEAR_LANDMARKS) * short_by + _CELLS_NEAR_LANDMARKS * np.cbrt(short_by)
    pieces = [
        high - (high - low) * np.interp(np.linspace(1, 0, count + 1)[1:], rank, short_by)
        for low, high, count in zip(landmarks, landmarks[1:], counts, strict=False)
    ]
    return np.concatenate([[0], *pieces])


def _soft_edges(link: Link, cells: int) -> Array:
    """Graded edges, thinned where few packets are still pending and added where many decode.

    Cells as dense as the cube root of a density round it with the least squared error (Panter and
    Dite, 1951). As the threshold sharpens, these edges become `_graded_edges`.
    """
    mesh = _graded_edges(link, _MESH)
    pending = survival_table(link, mesh)[1:].mean(axis=0)
    rounding = np.abs(np.diff(pending)) * (np.diff(mesh) / mesh[-1]) ** 2
    density = np.cbrt(pending[:-1]) / _MESH + _CELLS_AT_THRESHOLDS * np.cbrt(rounding)
    rank = np.concatenate([[0], np.cumsum(density + _LEAST_DENSITY / _MESH)])
    # If packets can decode on next to nothing, slivers of a block are worth sending, and a wide
    # first cell would round each up for free.
    rank += _CELLS_NEAR_ZERO * np.cbrt((1 - pending[0]) * mesh / mesh[-1])

    landmarks = _landmarks(link)
    ranks = np.interp(landmarks, mesh, rank)
    pieces = [
        np.interp(np.linspace(low, high, count + 1)[1:], rank, mesh)
        for low, high, count in zip(ranks, ranks[1:], _cells_between(ranks, cells), strict=False)
    ]
    return np.concatenate([[0], *pieces])


def share_values(link: Link, grid: Grid) -> Array:
    steps = np.arange(1, grid.shares + 1) / (grid.shares + 1)
    if not grid.graded:
        return steps
    # Half the shares are even in p and half in log(p / (1-p)). Under SC a layer gains at most
    # -log2 of the other's share, so shares must come well within 2^-R of either end.
    reach = link.parts.decoder.ami_limit * math.log(2) + _SHARE_MARGIN
    logit = np.linspace(-reach, reach, _MESH + 1)
    p = 1 / (1 + np.exp(-logit))
    rank = p + logit / (2 * reach)
    return np.interp(rank[0] + steps * (rank[-1] - rank[0]), rank, p)


def default_grid(link: Link) -> Grid:
    """The finest grid that solves in seconds. The work grows as K^2 cells^3 shares."""
    alone, has_memory = link.max_rounds <= 2, link.parts.channel.has_memory
    effort = _CORRELATED if has_memory else _INDEPENDENT
    fewer_layers = _PAIR_LAYERS_AT_K4 / max(pair_layers(link.max_rounds), _PAIR_LAYERS_AT_K4)
    paired = _even(effort.cells_paired * fewer_layers**effort.shrinking)
    cells = effort.cells_alone if alone else paired
    if has_memory:
        channel_states = _CHANNEL_STATES_ALONE if alone else _CHANNEL_STATES_PAIRED
        return Grid(cells, _FEWEST_SHARES, graded=True, channel_states=channel_states)
    if isinstance(link.parts.fading, Measured) or link.parts.input.curve is not None:
        cells = _even(cells * (_BUNCHED_ALONE if alone else _BUNCHED_PAIRED))
        return Grid(cells, _BUNCHED_SHARES, graded=True)
    return Grid(cells, max(min(cells // 2, _MOST_SHARES), _FEWEST_SHARES), graded=True)


def evaluation_grid(link: Link, singles: int, pairs: int) -> Grid:
    """The finest grid on which one policy is evaluated in about a second.

    `singles` and `pairs` count its layers with one and with two packets pending.
    """
    budget = _EVALUATION_ENTRIES if pairs <= _PAIR_LAYERS_AT_K4 else _EVALUATION_ENTRIES_MANY_LAYERS
    for cells in _EVALUATION_CELLS:
        channel_states = min(cells // 2, _MOST_EVALUATION_CHANNEL_STATES)
        grid = Grid(cells, 1, graded=True, channel_states=channel_states)
        if _entries(link, grid, singles, pairs) <= budget * (1 + link.parts.channel.has_memory):
            break
    return grid


def check_size(
    link: Link, grid: Grid, policies: int = 1, layers: tuple[int, int] | None = None
) -> None:
    """Refuse a model, with the matrices of so many policies, too large for an ordinary machine."""
    K, channels = link.max_rounds, _channel_states(link, grid)
    actions = grid.shares * len(JOINT_MODES[link.joint]) + 2
    tables = channels * actions * grid.cells**2 * (_TABLES_PAIRED if K > 2 else 1)
    entries = policies * _entries(link, grid, *(layers or (K - 1, pair_layers(K))))
    gigabytes = (_BYTES_PER_ENTRY * entries + _BYTES_PER_TABLE_VALUE * tables) / 1e9
    if gigabytes > MOST_GIGABYTES:
        raise InputError(
            f"grid with {grid.cells} cells and {grid.shares} shares needs about {gigabytes:.0f} GB "
            f"at max_rounds={K}, and the limit is {MOST_GIGABYTES}: use fewer cells"
        )


def pair_layers(K: int) -> int:
    """How many pairs of counters have two packets pending."""
    return (K - 1) * (K - 2) // 2


def _channel_states(link: Link, grid: Grid) -> int:
    return grid.channel_states if link.parts.channel.has_memory else 1


def _entries(link: Link, grid: Grid, singles: int, pairs: int) -> float:
    """About how many non-zero transition probabilities one policy has."""
    cells, channels = grid.cells, _channel_states(link, grid)
    of_singles = singles * cells * (cells + channels)
    of_pairs = pairs * cells**2 * (_CELLS_REACHED * cells + channels)
    return channels * (of_singles + of_pairs) * (1 if is_sharp(link) else _SOFT_ENTRIES)


def _even(number: float) -> int:
    """The nearest even number, so that half the grid has exactly half the cells."""
    return 2 * round(number / 2)
