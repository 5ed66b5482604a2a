"""The optimum on the paper's grid and by default, and the variance that regret saves."""

import os

from fresh_process import UNCACHED

from harq_gym import PAPER_GRID, Link, conventional_policy, evaluate, simulate, solve

CASES = [(4, 2, 10), (4, 2, 16), (4, 4, 16), (4, 8, 16), (8, 2, 28), (8, 4, 28)]

if __name__ == "__main__":
    os.environ.update(UNCACHED)
    print("| R | K | dB | Mode | Conventional | Paper grid | Default | `error` |")
    print("| --- " * 8 + "|")
    for R, K, snr_db in CASES:
        for joint in ("ts", "sc"):
            link = Link(rate=R, max_rounds=K, snr_db=snr_db, joint=joint)
            scores = evaluate(conventional_policy(link), link), solve(link, PAPER_GRID), solve(link)
            cells = " | ".join(f"{score.throughput:.4f}" for score in scores)
            print(f"| {R} | {K} | {snr_db} | {joint.upper()} | {cells} | {scores[2].error:.5f} |")

    link = Link()
    for name, policy in {
        "the paper grid's policy": solve(link, PAPER_GRID).policy,
        "conventional HARQ": conventional_policy(link),
    }.items():
        plain, cut = (simulate(policy, link, use_regret=use).error for use in (False, True))
        print(f"Regret cuts the variance {(plain / cut) ** 2:.1f}-fold for {name}.")
