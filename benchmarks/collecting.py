"""The CPU time, peak memory and file size of a million steps into a dataset.

Each row has a process of its own, and counts all of it: the imports and the reference scores too.
It needs Linux or macOS, and the extra `datasets`.
"""

import os
import subprocess
import sys
import tempfile

from fresh_process import UNCACHED

_PROGRAM = """
import resource, sys, time
import gymnasium as gym
import harq_gym
from harq_gym.problems import AgeOfInformation
env = {env}
data = harq_gym.collect({policy}, env, steps=10**6, dataset_id="million-v0", epsilon=0.1)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
print(time.process_time(), megabytes, data.storage.get_size())
"""
LINK = 'gym.make("MultiPacketHARQ-v0")'
CASES = {
    "The optimum": ("harq_gym.optimal_policy(env)", LINK),
    "OLLA, with rates": ("harq_gym.olla_policy(env)", 'gym.make("MultiPacketHARQRate-v0")'),
    "The optimum of a problem": ("harq_gym.solve(env).policy", "AgeOfInformation([0.5, 0.25])"),
    "A Python function": ("lambda obs: [1 - 2 * obs[2]]", LINK),
    "One that samples, and so plays one lane": ("lambda obs: env.action_space.sample()", LINK),
}

if __name__ == "__main__":
    print("| Policy | CPU seconds | Peak memory | On disk |\n| --- | --- | --- | --- |")
    for what, (policy, env) in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            command = [sys.executable, "-c", _PROGRAM.format(policy=policy, env=env)]
            settings = os.environ | UNCACHED | {"MINARI_DATASETS_PATH": scratch}
            seconds, memory, disk = map(
                float, subprocess.check_output(command, env=settings).split()
            )
        print(f"| {what} | {seconds:.1f} | {memory:.0f} MB | {disk:.0f} MB |", flush=True)
