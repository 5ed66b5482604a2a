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
def onward(packet: Any, ami: float, symbols: int, form: Any, selector: Any, versions: Any) -> int:
    sent = packet.last[1] * 2 * len(selector.information)
    start = int(packet.last[0] + sent) if sent else 0
    packet.last[0], packet.last[1] = start, symbols
    return start % selector.buffer


@inlined
def restarting(
    packet: Any, ami: float, symbols: int, form: Any, selector: Any, versions: Any
) -> int:
    if ami < 1.4:
        packet.last[1] = 0
    return onward(packet, ami, symbols, form, selector, versions)


RULES: dict[str, tuple[Any, str | None]] = {
    "The standard's versions 0, 2, 3, 1 in turn": (receiver._next_start, "nr"),
    "On from where the last transmission ended": (onward, None),
    "The same, but from 0 while the AMI is under 1.4": (restarting, None),
    "Where the receiver is missing most (ours)": (receiver._next_start, None),
}


def row(name: str) -> str:
    receiver._next_start, redundancy = RULES[name]
    link = LINK.replace(redundancy=redundancy)
    kernel: Any = receiver._send_blocks
    receiver._send_blocks = numba.njit(kernel.py_func, nogil=True, error_model="numpy")
    plain, planned = (
        harq_gym.evaluate(policy(link), link)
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
