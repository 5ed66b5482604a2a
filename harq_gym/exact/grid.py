"""Where the solver cuts the AMI axis, and which shares it tries."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from harq_gym import checks
from harq_gym._types import Array
from harq_gym.checks import InputError
from harq_gym.link.fading import Measured
from harq_gym.link.modes import JOINT_MODES
from harq_gym.link.parameters import Link

MOST_GIGABYTES = 8
_CELLS_NEAR_LANDMARKS = 0.25  # the fraction of a graded grid's cells spent closing in on landmarks


@dataclass(frozen=True)
class Grid:
    """A discretisation of the link.

    Args:
        cells: Cells of AMI on [0, R]. A packet stands on its cell's midpoint, a new one on 0.
        shares: Values of p tried for each joint mode.
        graded: False for even cells and the shares j / (shares + 1). True for cells that narrow
            towards R and shares that crowd towards 0 and 1, where the optimum is most sensitive.
        channel_states: Ranges into which the last block's SNR falls, under `correlation`.
    """

    cells: int
    shares: int
    graded: bool = False
    channel_states: int = 16

    def __post_init__(self) -> None:
        checks.integer("cells", self.cells, 1, 4096)
        checks.integer("shares", self.shares, 1, 4096)
        checks.integer("channel_states", self.channel_states, 1, 256)
        if not isinstance(self.graded, bool):
            raise InputError(f"graded must be True or False, got {self.graded!r}")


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
    edges = _graded_edges(link, grid) if grid.graded else np.linspace(0, link.rate, grid.cells + 1)
    if levels and np.diff(edges).max() < link.rate / levels:
        steps = link.rate * np.arange(1, levels) / levels
        edges[np.abs(edges[:, None] - steps).argmin(axis=0)] = steps
    return edges


def _graded_edges(link: Link, grid: Grid) -> Array:
    # Values bend like a square root just below R, and a constellation piles AMI just below each
    # multiple of its bits per symbol. Cells close in on those landmarks from below.
    ceiling = min(link.parts.input.bits_per_symbol, link.rate)
    landmarks = np.minimum(ceiling * np.arange(math.ceil(link.rate / ceiling) + 1), link.rate)
    weights = np.cumsum(np.diff(landmarks, prepend=0) ** 0.5)
    counts = np.maximum(np.diff(np.rint(grid.cells * weights / weights[-1])), 1).astype(int)

    short_by = np.linspace(0, 1, 4097) ** 3
    rank = (1 - _CELLS_NEAR_LANDMARKS) * short_by + _CELLS_NEAR_LANDMARKS * np.cbrt(short_by)
    pieces = [
        high - (high - low) * np.interp(np.linspace(1, 0, count + 1)[1:], rank, short_by)
        for low, high, count in zip(landmarks, landmarks[1:], counts, strict=False)
    ]
    return np.concatenate([[0], *pieces])


def share_values(link: Link, grid: Grid) -> Array:
    steps = np.arange(1, grid.shares + 1) / (grid.shares + 1)
    if not grid.graded:
        return steps
    # Half the shares are even in p and half in log(p / (1-p)). Under SC a layer gains at most
    # -log2 of the other's share, so shares must come well within 2^-R of either end.
    reach = link.rate * math.log(2) + 5
    logit = np.linspace(-reach, reach, 4097)
    p = 1 / (1 + np.exp(-logit))
    rank = p + logit / (2 * reach)
    return np.interp(rank[0] + steps * (rank[-1] - rank[0]), rank, p)


def default_grid(link: Link) -> Grid:
    """The finest grid that solves in seconds. The work grows as K^2 cells^3 shares."""
    pairs = max(pair_layers(link.max_rounds), 3)
    if link.parts.channel.has_memory:
        cells = 96 if link.max_rounds <= 2 else _even(40 * (3 / pairs) ** 0.25)
        return Grid(cells, 24, graded=True, channel_states=48 if link.max_rounds <= 2 else 24)
    cells = 384 if link.max_rounds <= 2 else _even(96 * (3 / pairs) ** 0.22)
    if isinstance(link.parts.fading, Measured) or link.parts.input.curve is not None:
        # AMIs then bunch at certain values, and the error falls as the cells' width, not its
        # square.
        return Grid(_even(cells * (1.75 if link.max_rounds <= 2 else 1.33)), 48, graded=True)
    return Grid(cells, max(min(cells // 2, 96), 24), graded=True)


def evaluation_grid(link: Link, singles: int, pairs: int) -> Grid:
    """The finest grid on which one policy is evaluated in about a second.

    `singles` and `pairs` count its layers with one and with two packets pending.
    """
    budget = 1.0e7 if pairs <= 3 else 2.5e7
    for cells in (
        1024,
        768,
        512,
        384,
        256,
        224,
        192,
        160,
        128,
        112,
        96,
        80,
        64,
        56,
        48,
        40,
        32,
        24,
    ):
        grid = Grid(cells, 1, graded=True, channel_states=min(cells // 2, 64))
        if _entries(link, grid, singles, pairs) <= budget * (1 + link.parts.channel.has_memory):
            break
    return grid


def check_size(
    link: Link, grid: Grid, policies: int = 1, layers: tuple[int, int] | None = None
) -> None:
    """Refuse a model, with the matrices of so many policies, too large for an ordinary machine."""
    K, channels = link.max_rounds, _channel_states(link, grid)
    actions = grid.shares * len(JOINT_MODES[link.joint]) + 2
    tables = channels * actions * grid.cells**2 * (4 if K > 2 else 1)
    gigabytes = (
        12 * policies * _entries(link, grid, *(layers or (K - 1, pair_layers(K)))) + 8 * tables
    ) / 1e9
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
    return channels * (
        singles * cells * (cells + channels) + pairs * cells**2 * (0.75 * cells + channels)
    )


def _even(number: float) -> int:
    return 2 * round(number / 2)
