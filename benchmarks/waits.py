"""The usual waits, from empty caches and then again.

python benchmarks/waits.py [COMMIT]     # on an otherwise idle machine; beside COMMIT, if given
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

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
    with tempfile.TemporaryDirectory() as older:
        sources = {"": ROOT}
        for commit in sys.argv[1:]:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(Path(older, commit), filter="data")
            sources[f", at {commit}"] = Path(older, commit)
        print("| What | Seconds, from empty caches | Again |\n" + "| --- " * 3 + "|")
        for what, arguments in COMMANDS.items():
            for when, source in sources.items():
                cold, again = cold_and_again(source, arguments)
                print(f"| {what}{when} | {cold:.1f} | {again:.1f} |", flush=True)
