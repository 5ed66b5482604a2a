"""The planner on other coded links: its prediction beside a count, and the best fixed share.

python benchmarks/coded_links.py      # about seven minutes on one core
"""

import os
import time
from typing import Any

import gymnasium as gym
import numpy as np
from fresh_process import UNCACHED

import harq_gym

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
LINKS: list[tuple[str, str, float, int, int, float, dict[str, Any]]] = [
    (MULTI_BIT, "qpsk", 1, 300, 3, 3, {}),
    (MULTI_BIT, "16qam", 3, 1000, 2, 13, {}),
    (MULTI_BIT, "64qam", 3, 24, 8, 7, {"fading": "rician", "fading_shape": 3}),
    (MULTI_BIT, "256qam", 6.5, 100, 3, 23, {"correlation": 0.7}),
    (ONE_BIT, "16qam", 3, 120, 4, 11, {"fading": "nakagami", "fading_shape": 2}),
    (ONE_BIT, "64qam", 4, 264, 4, 17, {}),
]


def best_fixed_share(env: Any) -> harq_gym.Score:
    """Searched for on one channel, and counted on another."""

    def policy(p: float) -> Any:
        return harq_gym.fixed_policy(env, "ts", p) if p < 1 else harq_gym.conventional_policy(env)

    def best_of(shares: Any) -> float:
        return max(shares, key=lambda p: harq_gym.simulate(policy(p), env, 12_000, 1).throughput)

    p = best_of([0.2, 0.35, 0.5, 0.65, 0.8, 1.0])
    return harq_gym.evaluate(
        policy(best_of(np.unique(np.minimum([p - 0.05, p, p + 0.05], 1)))), env
    )


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    print("| Link | R | Symbols | K | dB | Best fixed share | Predicted | Counted | CPU seconds |")
    print("| --- " * 9 + "|")
    for env_id, modulation, R, symbols, K, snr_db, more in LINKS:
        env = gym.make(
            env_id, code="ldpc", modulation=modulation, rate=R, blocklength=symbols,
            max_rounds=K, snr_db=snr_db, **more,
        )  # fmt: skip
        start, solution = time.process_time(), harq_gym.solve(env)
        seconds, count = time.process_time() - start, harq_gym.evaluate(solution.policy, env)
        name = " ".join(map(str, [modulation, *more.values(), *["one-bit"] * (env_id == ONE_BIT)]))
        print(
            f"| {name} | {R} | {symbols} | {K} | {snr_db} | {best_fixed_share(env).throughput:.3f} "
            f"| {solution.throughput:.3f} | {count.throughput:.3f} +/- {count.error:.3f} "
            f"| {seconds:.0f} |",
            flush=True,
        )
