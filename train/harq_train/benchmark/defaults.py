"""The benchmark's usual seeds and budgets. This imports nothing, as `harq-gym --help` reads it."""

SEEDS = (0, 1, 2, 3, 4)
#: In blocks: those of the speed track, and that of a user's learner on the final track.
BUDGETS = (100, 500, 2_000, 10_000, 50_000, 200_000)
FINAL_BUDGET = 1_000_000
#: The largest budgets of a trial. For its regret, each block takes up to 100 bytes.
MOST_BLOCKS = 10**12
MOST_BLOCKS_WITH_REGRET = 25_000_000
