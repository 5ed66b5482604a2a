"""Both ends of a coded link, on many lanes: each pending packet's bits and its soft buffer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.link.allocation import Allocation
from harq_gym.link.mcs import TransportFormat
from harq_gym.link.modes import ONE_PACKET, TIME_SHARING
from harq_gym.link.modulation import capacity
from harq_gym.link.records import Block, State
from harq_gym.phy.code import Code
from harq_gym.phy.crc import attach_crc
from harq_gym.phy.decoder import decode
from harq_gym.phy.encoder import encode
from harq_gym.phy.formats import Scratch, Tables, code_of, crc_of, modem_of, selector_of
from harq_gym.phy.qam import Modem, transmit
from harq_gym.phy.randomness import advanced, draw_bits, draw_normals
from harq_gym.phy.redundancy import (
    SEGMENTS,
    Selector,
    assumed_nmi,
    choose_start,
    following_version,
    record,
)
from harq_gym.phy.threads import run_parts, thread_count

MAX_GIGABYTES = 2
_PAYLOAD_PER_THREAD = 12_000  # bits; less is done before another thread has woken


class Format(NamedTuple):
    blocklength: int
    has_standard_versions: bool
    ami_limit: float
    ami_levels: int = 1  # see `BitReceiver.report_amis`
    reference_symbols: int = 0  # the QAM symbols that a shared block loses: see `Allocation`


class PacketBuffers(NamedTuple):
    """Two slots on each lane. A packet stays in its slot when it becomes the head."""

    payload: Array
    buffer: Array  # the circular buffer's bits
    soft: Array  # the soft buffer: the receiver's LLRs of them
    missing: Array  # information, in each segment of the buffer: see `redundancy`
    last: Array  # the transmission not yet counted there: k0, symbols, AMI bounds before it
    format_index: Array  # of the transport format that the packet was first sent in


class _Sent(NamedTuple):
    """What the receiver reads of a block."""

    snr: Array
    mode: Array
    p: Array
    format_index: Array  # for a packet that is new


class BitReceiver:
    """Sends each block's bits and decodes them. An ACK means that the payload came out right."""

    def __init__(
        self, formats: Sequence[TransportFormat], codes: Sequence[Code], form: Format,
        rngs: Sequence[np.random.Generator], lanes: int, allocation: Allocation | None = None,
    ) -> None:  # fmt: skip
        payload = max(code.payload for code in codes)
        buffer = max(code.buffer for code in codes)
        most = int(MAX_GIGABYTES * 1e9 / (2 * (payload + 3 * buffer + 4 * SEGMENTS + 32)))
        if lanes > most:
            raise InputError(
                f"num_envs must be at most {most} for packets of {payload} bits, "
                f"whose buffers then fill {MAX_GIGABYTES} GB; got {lanes}"
            )
        self._formats = formats
        self._codes = codes
        self._format = form
        self._tables = Tables.of(formats, codes)
        self._first_format = np.zeros(lanes, np.int64)
        self._counters = np.concatenate(
            [rng.integers(2**64, size=lanes // len(rngs), dtype=np.uint64) for rng in rngs]
        )
        self._head_slot = np.zeros(lanes, np.int64)
        self._packets = PacketBuffers(
            payload=np.zeros((lanes, 2, payload), np.uint8),
            buffer=np.zeros((lanes, 2, buffer), np.uint8),
            soft=np.zeros((lanes, 2, buffer), np.int16),
            missing=np.zeros((lanes, 2, SEGMENTS), np.float32),
            last=np.zeros((lanes, 2, 4)),
            format_index=np.zeros((lanes, 2), np.int64),
        )
        self._tools: list[Scratch] = []
        self._allocation = allocation

    def arrays(self) -> dict[str, Array]:
        return {"counters": self._counters, "head_slot": self._head_slot, **self._packets._asdict()}

    def report_amis(self, levels: int) -> None:
        """Let the choice of k0 use each AMI to one of so many even levels; 0 is exactly."""
        self._format = self._format._replace(ami_levels=levels)

    def judge(
        self,
        state: State,
        block: Block,
        thresholds: tuple[Array, Array],
        promoted: Array,
        sending: Array,
    ) -> None:
        lanes = len(self._counters)
        if not self._tools:
            worthwhile = max(self._packets.payload[:, 0].size // _PAYLOAD_PER_THREAD, 1)
            self._tools = [self._new_scratch() for _ in range(min(thread_count(), worthwhile))]
        self._head_slot ^= promoted
        parts = len(self._tools)
        index = self._allocate(state, block)
        sent = _Sent(block.snr, block.mode, block.p, index)

        def send(part: int) -> None:
            _send_blocks(
                lanes * part // parts, lanes * (part + 1) // parts, self._format, self._tables,
                self._tools[part], self._packets, self._head_slot, self._counters, state, sent,
                thresholds, sending,
            )  # fmt: skip

        run_parts(send, parts)

    def _allocate(self, state: State, block: Block) -> Array:
        """The format of each lane's new packet. Its rate and the share are set to match."""
        allocation = self._allocation
        if allocation is None:  # a fixed rate, with its one format
            return self._first_format
        if allocation.ofdm_symbols is None:
            return block.rate_index
        block.p[:] = allocation.rounded(block.p)
        index = allocation.format_index(block.rate_index, block.p)
        is_cut = (block.mode == TIME_SHARING) & (state.k2 == 0)
        state.R2[is_cut] = block.rate_next[is_cut] = allocation.rates[index[is_cut]]
        return index

    def _new_scratch(self) -> Scratch:
        if numba.config.DISABLE_JIT:  # Python cannot run the vector instructions of `simd`
            raise InputError("code='ldpc' needs numba's compiler: unset NUMBA_DISABLE_JIT")
        return Scratch.of(self._formats, self._codes, self._format.blocklength)


@inlined
def _ami_bounds(ami: float, form: Format) -> tuple[float, float]:
    """The bounds that the feedback puts on a pending packet's AMI."""
    if not form.ami_levels:
        return (ami, ami) if ami < form.ami_limit else (form.ami_limit, math.inf)
    step = form.ami_limit / form.ami_levels
    level = min(max(np.ceil(ami / form.ami_limit * form.ami_levels), 1.0), form.ami_levels)
    return (level - 1) * step, level * step if level < form.ami_levels else math.inf


@inlined
def _new_packet(
    packet: PacketBuffers, counter: int, code: Code, crc: int, scratch: Scratch
) -> None:
    draw_bits(counter, packet.payload)
    if crc:
        attach_crc(packet.payload, crc)
    encode(code, packet.payload, packet.buffer, scratch.work.posteriors)
    for index in range(len(packet.soft)):
        packet.soft[index] = 0
    for index in range(SEGMENTS):
        packet.missing[index] = 1
    packet.last[1] = 0


@inlined
def _next_start(
    packet: PacketBuffers,
    ami: float,
    symbols: int,
    form: Format,
    selector: Selector,
    versions: Array,
) -> int:
    last = packet.last
    start = 0
    low = 0.0
    high = 0.0
    if last[1] and form.has_standard_versions:
        start = following_version(versions, int(last[0]))
    elif last[1]:
        low, high = _ami_bounds(ami, form)
        sent = last[1] * 2 * len(selector.information)
        most = sent / form.blocklength
        assumed = assumed_nmi(len(packet.payload), sent)
        nmi = min(max(assumed, (low - last[3]) / most), (high - last[2]) / most)
        record(selector, packet.missing, int(last[0]), int(last[1]), nmi)
        start = choose_start(selector, packet.missing, symbols)
    last[0] = start
    last[1] = symbols
    last[2] = low
    last[3] = high
    return start


@compiled_in_place
def _decodes(
    packet: PacketBuffers,
    start: int,
    snr: float,
    noise: Array,
    code: Code,
    modem: Modem,
    scratch: Scratch,
) -> bool:
    transmit(packet.buffer, start, snr, noise, packet.soft, modem)
    decode(code, packet.soft, scratch.decoded, scratch.work)
    wrong = np.uint8(0)
    for index in range(len(packet.payload)):
        wrong = np.uint8(wrong | scratch.decoded[index] ^ packet.payload[index])
    return not wrong


@inlined
def _packet_at(packets: PacketBuffers, at: tuple[int, int], code: Code) -> PacketBuffers:
    payload = packets.payload[at]
    buffer = packets.buffer[at]
    soft = packets.soft[at]
    bits = payload[: code.payload], buffer[: code.buffer], soft[: code.buffer]
    return PacketBuffers(*bits, packets.missing[at], packets.last[at], packets.format_index)


def _send_blocks(
    first_lane: int, end_lane: int, form: Format, tables: Tables, scratch: Scratch,
    packets: PacketBuffers, head_slot: Array, counters: Array, state: State, block: _Sent,
    thresholds: tuple[Array, Array], sending: Array,
) -> None:  # fmt: skip
    n = form.blocklength
    for lane in range(first_lane, end_lane):
        if not sending[lane]:
            continue
        # A block uses up the same numbers whatever is sent, and at most one packet is new in it.
        draw_normals(counters[lane], scratch.noise)
        for_payload = advanced(counters[lane], n)
        counters[lane] = advanced(for_payload, len(scratch.decoded))

        snr = block.snr[lane]
        is_shared = 0 < block.p[lane] < 1
        data_symbols = n - form.reference_symbols * is_shared
        head_symbols = round(data_symbols * block.p[lane])
        block.p[lane] = head_symbols / data_symbols
        next_is_sent = block.mode[lane] != ONE_PACKET
        for place in range(2):
            if place == 0:
                k = state.k1[lane]
                amis = state.I1
                noise = scratch.noise[: 2 * head_symbols]
            else:
                k = state.k2[lane]
                amis = state.I2
                noise = scratch.noise[2 * head_symbols : 2 * data_symbols]
            at = lane, head_slot[lane] ^ place
            is_new = k == 0 and (place == 0 or next_is_sent)
            if is_new:
                packets.format_index[at] = block.format_index[lane]
            index = packets.format_index[at]
            thresholds[place][lane] = math.inf
            code = code_of(tables, index)
            symbols = len(noise) // 2
            packet = _packet_at(packets, at, code)
            if is_new:
                _new_packet(packet, for_payload, code, crc_of(tables, index), scratch)
            if not symbols:
                continue
            selector = selector_of(tables, index, scratch.selector)
            start = _next_start(packet, amis[lane], symbols, form, selector, tables.starts[index])
            modem = modem_of(tables, index, scratch.modem)
            if _decodes(packet, start, snr, noise, code, modem, scratch):
                thresholds[place][lane] = -math.inf
            # The step will add this share of a whole block in the highest modulation, which is the
            # last format's. Make up the difference from what the packet really gains.
            added = capacity(snr, tables.curve[-1]) * symbols / data_symbols
            gained = capacity(snr, tables.curve[index]) * symbols / n
            amis[lane] += gained - added


_send_blocks = compiled_in_place(_send_blocks, nogil=True)
