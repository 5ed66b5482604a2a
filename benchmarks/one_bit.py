"""The one-bit bracket at R = 4 and 16 dB, as a Markdown table."""

import time
from itertools import product

import gymnasium as gym

import harq_gym

if __name__ == "__main__":
    print(
        "| K | Mode | Unique action | Controller | Upper bound | Of which error | Width | CPU s |"
    )
    print("| --- " * 8 + "|")
    for K, joint in product((2, 3, 4), ("ts", "sc")):
        env = gym.make("MultiPacketHARQOneBit-v0", max_rounds=K, joint=joint)
        start, best = time.process_time(), harq_gym.solve(env)
        figures = harq_gym.unique_action_policy(env).throughput, best.throughput, best.upper_bound
        cells = [f"{figure:.4f}" for figure in (*figures, best.bound_error)]
        cells += [
            f"{best.upper_bound / best.throughput - 1:.2%}",
            f"{time.process_time() - start:.0f}",
        ]
        print(f"| {K} | {joint.upper()} | {' | '.join(cells)} |", flush=True)
