"""The one-bit bracket at R = 4, as two Markdown tables: its ends at 16 dB, and its widths.

It takes about ten minutes. Give other SNRs in dB as arguments: `16` alone takes two.
"""

import os
import sys
import time
from itertools import product

import gymnasium as gym
from fresh_process import UNCACHED

import harq_gym

SNRS_DB = 4, 9, 11, 16, 24


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_head(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    snrs_db, at_16_db = [float(word) for word in sys.argv[1:]] or SNRS_DB, []
    print_head("K", "Mode", *(f"{snr_db:g} dB" for snr_db in snrs_db), "CPU s")
    for K, joint in product((4, 3, 2), ("sc", "ts")):
        widths, seconds = [], []
        for snr_db in snrs_db:
            env = gym.make("MultiPacketHARQOneBit-v0", max_rounds=K, joint=joint, snr_db=snr_db)
            start, best = time.process_time(), harq_gym.solve(env)
            widths.append(f"{best.upper_bound / best.throughput - 1:.2%}")
            seconds.append(time.process_time() - start)
            if snr_db == 16:
                unique = harq_gym.unique_action_policy(env).throughput
                figures = unique, best.throughput, best.upper_bound, best.bound_error
                at_16_db.append([K, joint.upper(), *(f"{figure:.4f}" for figure in figures)])
        print_row(K, joint.upper(), *widths, f"{min(seconds):.0f} to {max(seconds):.0f}")

    if at_16_db:
        print_head("K", "Mode", "Unique action", "Controller", "Upper bound", "Of which error")
        for row in at_16_db:
            print_row(*row)
