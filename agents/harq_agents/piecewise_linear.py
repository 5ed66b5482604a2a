"""`numpy.interp` in torch, so that a network which uses it can be exported."""

import math

import numpy as np
import torch
from torch import Tensor


class PiecewiseLinear:
    """The function through the points (x, y), with x rising. Beyond its ends it is constant.

    ONNX has no binary search. So the range of x is cut into even cells, each of which holds at most
    one point. A value's cell then tells its segment, but for one comparison.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self._low = float(x[0])
        self._high = float(x[-1])
        self._cell_width = float(np.diff(x).min()) / 2
        cells = math.ceil((self._high - self._low) / self._cell_width) + 1
        edges = self._low + self._cell_width * np.arange(cells)
        self._segment_by_cell = torch.from_numpy(np.searchsorted(x, edges, side="right") - 1)
        self._starts = torch.from_numpy(x)
        self._ends = torch.from_numpy(np.append(x[1:], np.inf))
        self._heights = torch.from_numpy(y)
        self._slopes = torch.from_numpy(np.append(np.diff(y) / np.diff(x), 0.0))

    def __call__(self, values: Tensor) -> Tensor:
        x = values.clamp(self._low, self._high).double()
        cell = ((x - self._low) / self._cell_width).long()
        segment = self._segment_by_cell[cell]
        segment = segment + (x >= self._ends[segment])
        rise = self._slopes[segment] * (x - self._starts[segment])
        return (self._heights[segment] + rise).float()
