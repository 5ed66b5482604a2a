"""The usual waits, beside those of release 0.1 in the same run.

python benchmarks/waits.py      # in a git checkout, on an otherwise idle machine
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

RELEASE = "5644fbb"
ROOT = Path(__file__).parents[1]
FIRST_STEP = (
    "import gymnasium as g; e = g.make('harq_gym:MultiPacketHARQ-v0'); e.reset(); e.step([0.0])"
)
COMMANDS = {
    "Import and first step": ["-c", FIRST_STEP],
    "`compare`": ["-m", "harq_train", "compare"],
    "`compare --one-bit`": ["-m", "harq_train", "compare", "--one-bit"],
}


def cold_and_again(source: Path, arguments: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as caches:
        settings = {
            "PYTHONPATH": os.pathsep.join(str(source / root) for root in ("", "agents", "train")),
            "NUMBA_CACHE_DIR": str(Path(caches, "kernels")),
            "HARQ_GYM_CACHE": str(Path(caches, "solutions")),
        }
        command, seconds = [sys.executable, *arguments], []
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(
                command, env=os.environ | settings, cwd=caches, capture_output=True, check=True
            )
            seconds.append(time.perf_counter() - start)
        return seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        print("| What | Caches | Seconds | Release 0.1 | Ratio |\n" + "| --- " * 5 + "|")
        for what, arguments in COMMANDS.items():
            ours, theirs = (cold_and_again(source, arguments) for source in (ROOT, Path(release)))
            for when, now, then in zip(("empty", "again"), ours, theirs, strict=True):
                print(
                    f"| {what} | {when} | {now:.1f} | {then:.1f} | {then / now:.1f}x |", flush=True
                )
