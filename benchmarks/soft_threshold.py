"""The optimum under a soft threshold, and what the sharp link's optimal policy earns there."""

import os

from fresh_process import UNCACHED

from harq_gym import Link, conventional_policy, evaluate, optimal_policy, solve

if __name__ == "__main__":
    os.environ.update(UNCACHED)
    print("| K | Mode | Conventional | The sharp link's policy | Optimum | `error` |")
    print("| --- " * 6 + "|")
    for K in (2, 4):
        for joint in ("ts", "sc"):
            sharp = Link(max_rounds=K, joint=joint)
            link = sharp.replace(decoding_spread=0.25)
            plain = evaluate(conventional_policy(link), link).throughput
            unaware, best = evaluate(optimal_policy(sharp), link).throughput, solve(link)
            cells = f"{plain:.4f} | {unaware:.2f} | {best.throughput:.4f} | {best.error:.5f}"
            print(f"| {K} | {joint.upper()} | {cells} |")
