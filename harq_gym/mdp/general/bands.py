"""Narrow bands of the scanned input, such as `0.41 < noise.u < 0.42`, and probes that meet them.

A scan looks closer only between two probes whose results differ. So it would pass over a band that
has the same result on both sides. To find those, some steps of a random walk are tried at thousands
of values, and each band that lies hidden between two probes gets a probe of its own.
"""

from functools import lru_cache

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.general.quadrature import NO_INPUT, TABLE_CELLS, Quadrature
from harq_gym.mdp.general.scanning import scanned_input, tried_inputs
from harq_gym.protocol.definition import Definition

_ROWS = np.arange(TABLE_CELLS // 3, 2 * TABLE_CELLS // 3)  # of the table, but for tails of 1e-4
_ALIKE = 0.1  # of a result's spread: two probes this close may end a scan
_APART = 0.3  # and a result this far from theirs belongs to a band


@lru_cache(maxsize=64)
def quadrature_for(definition: Definition, resolution: int) -> Quadrature:
    """Return the rule for averaging over this problem's noise, with a probe in each band."""
    quadrature = Quadrature.of(definition.noise, scanned_input(definition), resolution)
    if quadrature.scanned == NO_INPUT:
        return quadrature
    probes = quadrature.probes
    for results in _results_along_the_scan(definition):
        while len(hidden := _hidden_rows(results, probes)):
            probes = np.union1d(probes, hidden[len(hidden) // 2])
    return quadrature._replace(probes=probes)


@lru_cache(maxsize=2)
def _results_along_the_scan(definition: Definition) -> list[Array]:
    """Return for some steps their results at `_ROWS`, each in parts of its spread."""
    quadrature = Quadrature.of(definition.noise, scanned_input(definition), 1)
    place = len(definition.state) + len(definition.actions) + quadrature.scanned
    by_step = []
    for inputs in tried_inputs(definition):
        rows = np.tile(inputs, (len(_ROWS), 1))
        rows[:, place] = quadrature.table[_ROWS, 1]
        results = definition.step.results(rows)
        spreads = np.ptp(results, axis=0)
        varies = spreads > 1e-9 * np.abs(results).max(axis=0)
        if varies.any():
            by_step.append(results[:, varies] / spreads[varies])
    return by_step


def _hidden_rows(results: Array, probes: Array) -> Array:
    """Return the rows of the table whose results are far from those of like probes on each side."""
    probed = np.unique(np.clip(np.rint(probes).astype(int) - _ROWS[0], 0, len(_ROWS) - 1))
    are_alike = np.abs(np.diff(results[probed], axis=0)).max(axis=1) < _ALIKE
    gap = np.searchsorted(probed[1:-1], np.arange(len(_ROWS)), "right")
    is_apart = np.abs(results - results[probed[gap]]).max(axis=1) > _APART
    return _ROWS[are_alike[gap] & is_apart]
