"""The tables of all of a link's transport formats, side by side, so that one kernel serves each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined
from harq_gym.link.mcs import TransportFormat
from harq_gym.link.modulation import qam_curve
from harq_gym.phy.code import Code
from harq_gym.phy.decoder import Workspace, new_workspace
from harq_gym.phy.qam import Modem, new_modem, pam_points
from harq_gym.phy.redundancy import Selector, new_selector, standard_starts

_PAYLOAD, _Z, _SYSTEMATIC, _BUFFER, _ROWS, _LEVELS, _CRC = range(7)


class Tables(NamedTuple):
    """A row for each format, padded to the longest."""

    sizes: Array
    first_edge: Array
    column: Array
    shift: Array
    points: Array
    curve: Array  # of its modulation's mutual information
    weight: Array
    information: Array
    starts: Array

    @classmethod
    def of(cls, formats: Sequence[TransportFormat], codes: Sequence[Code]) -> "Tables":
        def rows(form: TransportFormat, code: Code) -> tuple[Array, ...]:
            bits, selector = form.bits_per_symbol, new_selector(code, form.bits_per_symbol)
            sizes = [*code[:4], len(code.first_edge) - 1, bits // 2, form.crc]
            return (
                np.array(sizes), code.first_edge, code.column, code.shift,
                pam_points(bits // 2).astype(np.float32), qam_curve(bits),
                selector.weight, selector.information, standard_starts(code),
            )  # fmt: skip

        return cls(*map(_stacked, zip(*map(rows, formats, codes), strict=True)))


def _stacked(rows: Sequence[Array]) -> Array:
    size = max(map(len, rows))
    return np.array([row[np.minimum(np.arange(size), len(row) - 1)] for row in rows])


class Scratch(NamedTuple):
    """One thread's, which any of the formats fits in."""

    work: Workspace
    modem: Modem
    selector: Selector
    noise: Array
    decoded: Array

    @classmethod
    def of(
        cls, formats: Sequence[TransportFormat], codes: Sequence[Code], symbols: int
    ) -> "Scratch":
        bits, longest = max(each.bits_per_symbol for each in formats), max(codes, key=_payload)
        *spaces, stalls = zip(*map(new_workspace, codes), strict=True)
        return cls(
            work=Workspace(*(max(each, key=len) for each in spaces), stalls[0]),  # type: ignore[call-arg]
            modem=new_modem(bits, symbols),
            selector=new_selector(longest, bits),
            noise=np.zeros(2 * symbols, np.float32),
            decoded=np.zeros(longest.payload, np.uint8),
        )


def _payload(code: Code) -> int:
    return code.payload


@inlined
def crc_of(tables: Tables, index: int) -> int:
    return tables.sizes[index, _CRC]


@inlined
def code_of(tables: Tables, index: int) -> Code:
    size = tables.sizes[index]
    edges = tables.first_edge[index][: size[_ROWS] + 1], tables.column[index], tables.shift[index]
    return Code(size[_PAYLOAD], size[_Z], size[_SYSTEMATIC], size[_BUFFER], *edges)


@inlined
def modem_of(tables: Tables, index: int, spare: Modem) -> Modem:
    levels = tables.sizes[index, _LEVELS]
    points, likelihoods = tables.points[index][: 1 << levels], spare.likelihoods[: 2 * levels]
    return Modem(points, spare.bits, spare.received, spare.weight, likelihoods, spare.llrs)


@inlined
def selector_of(tables: Tables, index: int, spare: Selector) -> Selector:
    size = tables.sizes[index]
    information = tables.information[index][: size[_LEVELS]]
    return Selector(
        size[_BUFFER], tables.weight[index], information, spare.cumulative, spare.scores
    )
