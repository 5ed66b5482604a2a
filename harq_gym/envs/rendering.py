"""Pictures of a link, as text or pixels: its recent blocks, and each packet's AMI against R."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, Stored, checks
from harq_gym.envs.lanes import Hidden
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.modes import MODE_NAMES, ONE_PACKET, SUPERPOSITION, is_joint
from harq_gym.link.parameters import Link
from harq_gym.link.rates import describe_rates

RENDER_METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}

_SHOWN = 12
_PACKET_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31")
_INK = "#222222"
_FAINT = "#e4e4e4"
_GOOD = "#00753f"
_BAD = "#c02020"


class _Block(NamedTuple):
    head: int  # packets are numbered as they are first sent
    next: int
    snr: float
    mode: int
    p: float
    ack_head: bool
    ack_next: bool
    lost: int
    report: float | None = None
    rate_head: float = 0.0
    rate_next: float = 0.0

    @property
    def snr_db(self) -> float:
        return 10 * math.log10(max(self.snr, 1e-30))

    @property
    def adaptation(self) -> list[str]:
        if self.report is None:
            return []
        rates = ", ".join(f"{rate:.3g}" for rate in (self.rate_head, self.rate_next) if rate)
        return [f"CSI {10 * math.log10(max(self.report, 1e-30)):.1f}", f"R {rates}"]

    @property
    def label(self) -> str:
        name = MODE_NAMES[self.mode].upper()
        return f"{name} {self.p:.2f}" if is_joint(self.mode) else name

    @property
    def results(self) -> list[str]:
        head = "ACK" if self.ack_head else "lost" if self.lost else "NACK"
        results = [f"#{self.head} {head}"]
        if self.mode != ONE_PACKET:
            results.append(f"#{self.next} {'ACK' if self.ack_next else 'NACK'}")
        return results


class _Packet(NamedTuple):
    role: str
    number: int
    rounds: int
    ami: float
    rate: float


class Recorder(Stored):
    """Remembers the last few blocks of one lane or of many, and draws them on request."""

    def __init__(self, render_mode: str, link: Link) -> None:
        self._as_text = (
            checks.choice("render_mode", render_mode, RENDER_METADATA["render_modes"]) == "ansi"
        )
        self._link = link
        self.clear()

    def clear(self) -> None:
        self._blocks: deque[tuple[Any, ...]] = deque(maxlen=_SHOWN)
        self._head: Any = 1
        self._next: Any = 2
        # With several HARQ processes each numbers its own packets, and these wait for their turn.
        self._waiting = [(1, 2)] * (self._link.harq_processes - 1)

    def add(self, info: dict[str, Any]) -> None:
        # Multiplying copies the arrays of a vector step, and costs a scalar next to nothing.
        facts = [info[key] * 1 for key in _Block._fields[2:] if key in info]
        self._blocks.append((self._head, self._next, *facts))
        head_left = info["ack_head"] + info["lost"]
        behind = self._next + info["ack_next"]
        self._head = self._head + head_left * (behind - self._head)
        self._next = behind + head_left
        if self._link.harq_processes > 1:
            self._waiting.append((self._head, self._next))
            self._head, self._next = self._waiting.pop(0)

    def draw(self, hidden: Hidden, lane: int) -> str | Array:
        def pick(value: Any) -> Any:
            return value[lane] if np.ndim(value) else value

        blocks = [_Block(*map(pick, block)) for block in self._blocks]
        k1, I1, R1, k2, I2, R2 = (values[lane] for values in hidden.state)
        packets = [
            _Packet("head", pick(self._head), int(k1), I1, R1),
            _Packet("next", pick(self._next), int(k2), I2, R2),
        ]
        link = self._link.steady_at(np.clip(hidden.mean_snr_db[lane], *SNR_DB_LIMITS))
        return (_text if self._as_text else _image)(link, blocks, packets)


def _title(link: Link) -> str:
    rates = describe_rates(link.rates) if link.rates else f"R = {link.rate:g}"
    processes = f", {link.harq_processes} processes in turn" if link.harq_processes > 1 else ""
    return f"{rates}, K = {link.max_rounds}, mean SNR {link.snr_db:.1f} dB{processes}"


def _progress(link: Link, packet: _Packet) -> str:
    if link.rates and not packet.rounds:
        return "not sent yet, so it has no rate"
    needed = ("~" if link.parts.decoder.ami_limit > link.max_rate else "") + f"{packet.rate:g}"
    return f"AMI {packet.ami:.2f} of {needed}, {packet.rounds} of {link.max_rounds} rounds"


def _along_bar(link: Link, ami: float) -> float:
    """A bar runs to the highest threshold, which only on the paper's link is R."""
    return min(ami / link.parts.decoder.ami_limit, 1.0)


def _text(link: Link, blocks: list[_Block], packets: list[_Packet]) -> str:
    def bar(fraction: float, filled: str, rest: str) -> str:
        return "[" + (filled * round(20 * fraction)).ljust(20, rest) + "]"

    lines = [_title(link)]
    for block in blocks:
        results = ", ".join(block.results) + "".join(f"; {each}" for each in block.adaptation)
        lines.append(f"{block.snr_db:6.1f} dB {block.label:<7} {bar(block.p, 'H', 'n')} {results}")
    for packet in packets:
        name = f"{packet.role} #{packet.number}"
        filled = bar(_along_bar(link, packet.ami), "=", " ")
        if (rate_at := 1 + round(20 * _along_bar(link, packet.rate))) <= 20:
            filled = filled[:rate_at] + "|" + filled[rate_at + 1 :]
        lines.append(f"{name:<17} {filled} {_progress(link, packet)}")
    return "\n".join(lines) + "\n"


def _image(link: Link, blocks: list[_Block], packets: list[_Packet]) -> Array:
    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (896, 368), "white")
    pen = ImageDraw.Draw(image)
    small = ImageFont.load_default(12)
    large = ImageFont.load_default(15)

    def fill(left: float, top: float, right: float, bottom: float, packet: int) -> None:
        if right > left and bottom > top:
            colour = _PACKET_COLOURS[packet % len(_PACKET_COLOURS)]
            pen.rectangle((left, top, right, bottom), colour)

    pen.text((16, 12), _title(link), _INK, large)
    legend = "One colour per packet. Across a block: time (TS). Up a block: power (SC)."
    if link.harq_processes > 1:
        legend = "Each process numbers its own packets."
    pen.text((880, 15), legend, _INK, small, anchor="ra")
    top = 66
    bottom = 154 if link.rates else 186
    width = 66
    for slot in range(_SHOWN):
        pen.rectangle((16 + 72 * slot, top, 16 + 72 * slot + width, bottom), _FAINT)
    for slot, block in enumerate(blocks):
        left = 16 + 72 * slot
        right = left + width
        middle = left + width / 2
        if block.mode == SUPERPOSITION:
            split = bottom - block.p * (bottom - top)
            fill(left, split, right, bottom, block.head)
            fill(left, top, right, split, block.next)
        else:
            fill(left, top, left + block.p * width, bottom, block.head)
            fill(left + block.p * width, top, right, bottom, block.next)
        pen.text((middle, top - 18), f"{block.snr_db:.1f} dB", _INK, small, anchor="ma")
        for row, line in enumerate([block.label, *block.adaptation, *block.results]):
            colour = {"ACK": _GOOD, "lost": _BAD}.get(line.split()[-1], _INK)
            pen.text((middle, bottom + 6 + 16 * row), line, colour, small, anchor="ma")

    start = 120
    end = 620
    for row, packet in enumerate(packets):
        y = 276 + 44 * row
        pen.text((16, y + 14), f"{packet.role} #{packet.number}", _INK, large, anchor="lm")
        pen.rectangle((start, y, end, y + 28), _FAINT)
        fill(start, y, start + (end - start) * _along_bar(link, packet.ami), y + 28, packet.number)
        pen.text((end + 14, y + 14), _progress(link, packet), _INK, large, anchor="lm")
        rate_at = round(start + (end - start) * _along_bar(link, packet.rate))
        pen.line((rate_at, y - 6, rate_at, y + 34 + 4 * (not row)), _INK, 2)
        if not row:
            pen.text((rate_at, y - 8), "R", _INK, large, anchor="md")
    return np.array(image)
