"""How time and memory grow with K, the grid, the lanes and the length of a simulation."""

from fresh_process import measure

LANES = """
env = gym.make_vec("MultiPacketHARQ-v0", {})
env.reset(seed=0)
actions = env.action_space.sample()
"""
SIMULATION = "simulate(fixed_policy(Link(), 'ts', 0.3), Link(), {}, use_regret=False)"

CASES = [
    *(
        (f"`solve`, paper grid, K={K}", f"solve(Link(max_rounds={K}), PAPER_GRID)", "")
        for K in (4, 8, 16, 40)
    ),
    *((f"`solve`, default, K={K}", f"solve(Link(max_rounds={K}))", "") for K in (2, 4, 8, 16, 64)),
    *(
        (f"`solve`, K=4, {cells} cells, 30 shares", f"solve(Link(), Grid({cells}, 30))", "")
        for cells in (62, 155, 310)
    ),
    ("`solve`, K=4, 31 cells, 300 shares", "solve(Link(), Grid(31, 300))", ""),
    *(
        (
            f"1000 steps of {lanes} lanes",
            "for _ in range(1000): env.step(actions)",
            LANES.format(lanes),
        )
        for lanes in (256, 4096, 40960)
    ),
    *(
        (f"`simulate`, 1e{power} blocks, plain", SIMULATION.format(10**power), "")
        for power in (7, 9)
    ),
]

if __name__ == "__main__":
    print("| What | Seconds | Peak memory |\n| --- | --- | --- |")
    for what, statement, prepare in CASES:
        seconds, megabytes = measure(statement, prepare)
        print(f"| {what} | {seconds:.2f} | {megabytes:.0f} MB |", flush=True)
