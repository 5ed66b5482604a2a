"""The redundancy rule beside simpler ones, with the planner solved afresh for each.

python benchmarks/redundancy_rules.py      # about four minutes on one core
"""

import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numba
from fresh_process import UNCACHED

import harq_gym
from harq_gym._runtime.compiling import inlined
from harq_gym.phy import receiver

LINK = harq_gym.Link(code="ldpc", modulation="64qam", snr_db=17)


@inlined
def standard(packet: Any, ami: float, symbols: int, form: Any, selector: Any) -> int:
    turn = int(packet.last[0]) if packet.last[1] else 0
    packet.last[0], packet.last[1] = turn + 1, symbols
    return (0, 25, 43, 13)[turn % 4] * 112 - (64 if turn % 4 else 0)  # Z is 112, with 64 fillers


@inlined
def onward(packet: Any, ami: float, symbols: int, form: Any, selector: Any) -> int:
    start = int(packet.last[0] + packet.last[1] * form.bits_per_symbol) if packet.last[1] else 0
    packet.last[0], packet.last[1] = start, symbols
    return start % selector.buffer


@inlined
def restarting(packet: Any, ami: float, symbols: int, form: Any, selector: Any) -> int:
    if ami < 1.4:
        packet.last[1] = 0
    return onward(packet, ami, symbols, form, selector)


RULES = {
    "The standard's versions 0, 2, 3, 1 in turn": standard,
    "On from where the last transmission ended": onward,
    "The same, but from 0 while the AMI is under 1.4": restarting,
    "Where the receiver is missing most (ours)": receiver._next_start,
}


def row(name: str) -> str:
    receiver._next_start = RULES[name]
    kernel: Any = receiver._send_blocks
    receiver._send_blocks = numba.njit(kernel.py_func, nogil=True, error_model="numpy")
    plain, planned = (
        harq_gym.evaluate(policy(LINK), LINK)
        for policy in (harq_gym.conventional_policy, harq_gym.optimal_policy)
    )
    return f"| {name} | {plain.throughput:.2f} | {planned.throughput:.2f} | {planned.outage:.1%} |"


if __name__ == "__main__":
    os.environ.update(UNCACHED)  # the cache knows nothing of the other rules
    print("| A retransmission starts | Conventional HARQ | The planner | Its outage |")
    print("| --- " * 4 + "|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # nothing remembered carries over
        for line in pool.map(row, RULES):
            print(line, flush=True)
