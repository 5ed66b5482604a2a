"""Both ends of a coded link, on many lanes: each pending packet's bits and its soft buffer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.records import Block, State
from harq_gym.phy.code import Code
from harq_gym.phy.decoder import Workspace, decode, new_workspace
from harq_gym.phy.encoder import encode
from harq_gym.phy.qam import Modem, new_modem, transmit
from harq_gym.phy.randomness import advanced, draw_bits, draw_normals
from harq_gym.phy.redundancy import (
    SEGMENTS,
    Selector,
    assumed_nmi,
    choose_start,
    new_selector,
    record,
)
from harq_gym.phy.threads import run_parts, thread_count

MAX_GIGABYTES = 2
_PAYLOAD_PER_THREAD = 12_000  # bits; less is done before another thread has woken


class Format(NamedTuple):
    blocklength: int
    bits_per_symbol: int
    ami_limit: float
    ami_levels: int = 1  # see `BitReceiver.report_amis`


class Packets(NamedTuple):
    """Two slots on each lane. A packet stays in its slot when it becomes the head."""

    payload: Array
    buffer: Array  # the circular buffer's bits
    soft: Array  # the soft buffer: the receiver's LLRs of them
    missing: Array  # information, in each segment of the buffer: see `redundancy`
    last: Array  # the transmission not yet counted there: k0, symbols, AMI bounds before it


class Scratch(NamedTuple):
    """One thread's tables and scratch."""

    code: Code
    work: Workspace
    modem: Modem
    selector: Selector
    noise: Array
    decoded: Array


def max_lanes(code: Code) -> int:
    per_packet = code.payload + 3 * code.buffer + 4 * SEGMENTS + 32
    return int(MAX_GIGABYTES * 1e9 / (2 * per_packet))


class BitReceiver:
    """Sends each block's bits and decodes them. An ACK means that the payload came out right."""

    def __init__(
        self, code: Code, form: Format, rngs: Sequence[np.random.Generator], lanes: int
    ) -> None:
        if lanes > max_lanes(code):
            raise InputError(
                f"num_envs must be at most {max_lanes(code)} for packets of {code.payload} bits, "
                f"whose buffers then fill {MAX_GIGABYTES} GB; got {lanes}"
            )
        self._code, self._format = code, form
        self._counters = np.concatenate(
            [rng.integers(2**64, size=lanes // len(rngs), dtype=np.uint64) for rng in rngs]
        )
        self._head_slot = np.zeros(lanes, np.int64)
        self._packets = Packets(
            payload=np.zeros((lanes, 2, code.payload), np.uint8),
            buffer=np.zeros((lanes, 2, code.buffer), np.uint8),
            soft=np.zeros((lanes, 2, code.buffer), np.int16),
            missing=np.zeros((lanes, 2, SEGMENTS), np.float32),
            last=np.zeros((lanes, 2, 4)),
        )
        self._tools: list[Scratch] = []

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
            worthwhile = max(lanes * self._code.payload // _PAYLOAD_PER_THREAD, 1)
            self._tools = [self._new_scratch() for _ in range(min(thread_count(), worthwhile))]
        self._head_slot ^= promoted
        parts = len(self._tools)

        def send(part: int) -> None:
            _send_blocks(
                lanes * part // parts, lanes * (part + 1) // parts, self._format, self._tools[part],
                self._packets, self._head_slot, self._counters, state, block, thresholds, sending,
            )  # fmt: skip

        run_parts(send, parts)

    def _new_scratch(self) -> Scratch:
        if numba.config.DISABLE_JIT:  # Python cannot run the vector instructions of `simd`
            raise InputError("code='ldpc' needs numba's compiler: unset NUMBA_DISABLE_JIT")
        code, (symbols, bits_per_symbol, *_) = self._code, self._format
        return Scratch(
            code=code,
            work=new_workspace(code),
            modem=new_modem(bits_per_symbol, symbols),
            selector=new_selector(code, bits_per_symbol),
            noise=np.zeros(2 * symbols, np.float32),
            decoded=np.zeros(code.payload, np.uint8),
        )


@inlined
def _ami_bounds(ami: float, form: Format) -> tuple[float, float]:
    """The bounds that the feedback puts on a pending packet's AMI."""
    if not form.ami_levels:
        return (ami, ami) if ami < form.ami_limit else (form.ami_limit, math.inf)
    step = form.ami_limit / form.ami_levels
    level = min(max(np.ceil(ami / form.ami_limit * form.ami_levels), 1.0), form.ami_levels)
    return (level - 1) * step, level * step if level < form.ami_levels else math.inf


@inlined
def _new_packet(packet: Packets, counter: int, scratch: Scratch) -> None:
    draw_bits(counter, packet.payload)
    encode(scratch.code, packet.payload, packet.buffer, scratch.work.posteriors)
    for index in range(len(packet.soft)):
        packet.soft[index] = 0
    for index in range(SEGMENTS):
        packet.missing[index] = 1
    packet.last[1] = 0


@inlined
def _next_start(packet: Packets, ami: float, symbols: int, form: Format, selector: Selector) -> int:
    last, start, low, high = packet.last, 0, 0.0, 0.0
    if last[1]:
        low, high = _ami_bounds(ami, form)
        sent = last[1] * form.bits_per_symbol
        most, assumed = sent / form.blocklength, assumed_nmi(len(packet.payload), sent)
        nmi = min(max(assumed, (low - last[3]) / most), (high - last[2]) / most)
        record(selector, packet.missing, int(last[0]), int(last[1]), nmi)
        start = choose_start(selector, packet.missing, symbols)
    last[0], last[1], last[2], last[3] = start, symbols, low, high
    return start


@compiled_in_place
def _decodes(packet: Packets, start: int, snr: float, noise: Array, scratch: Scratch) -> bool:
    transmit(packet.buffer, start, snr, noise, packet.soft, scratch.modem)
    decode(scratch.code, packet.soft, scratch.decoded, scratch.work)
    wrong = np.uint8(0)
    for index in range(len(scratch.decoded)):
        wrong = np.uint8(wrong | scratch.decoded[index] ^ packet.payload[index])
    return not wrong


def _send_blocks(
    first_lane: int,
    end_lane: int,
    form: Format,
    scratch: Scratch,
    packets: Packets,
    head_slot: Array,
    counters: Array,
    state: State,
    block: Block,
    thresholds: tuple[Array, Array],
    sending: Array,
) -> None:
    n, (payloads, buffers, softs, missings, lasts) = form.blocklength, packets
    for lane in range(first_lane, end_lane):
        if not sending[lane]:
            continue
        # A block uses up the same numbers whatever is sent, and at most one packet is new in it.
        draw_normals(counters[lane], scratch.noise)
        for_payload = advanced(counters[lane], n)
        counters[lane] = advanced(for_payload, scratch.code.payload)

        head_symbols = round(n * block.p[lane])
        block.p[lane] = head_symbols / n
        for place in range(2):
            at = lane, head_slot[lane] ^ place
            packet = Packets(payloads[at], buffers[at], softs[at], missings[at], lasts[at])
            if place == 0:
                k, ami, noise = state.k1[lane], state.I1[lane], scratch.noise[: 2 * head_symbols]
            else:
                k, ami, noise = state.k2[lane], state.I2[lane], scratch.noise[2 * head_symbols :]
            if k == 0 and (place == 0 or block.mode[lane] != ONE_PACKET):
                _new_packet(packet, for_payload, scratch)
            thresholds[place][lane] = math.inf
            if len(noise):
                start = _next_start(packet, ami, len(noise) // 2, form, scratch.selector)
                if _decodes(packet, start, block.snr[lane], noise, scratch):
                    thresholds[place][lane] = -math.inf


_send_blocks = compiled_in_place(_send_blocks, nogil=True)
