"""`harq-gym cache`."""

from argparse import Namespace

from harq_gym._runtime import cache_folder, clear_cache, entries_in_cache
from harq_train.cli.terminal import Answer


def run(args: Namespace) -> Answer:
    if (folder := cache_folder()) is None:
        return Answer({"folder": None, "entries": 0, "bytes": 0}, ["The cache is turned off."])
    if args.clear:
        clear_cache()
    sizes = [size for _, size, _ in entries_in_cache(folder)]
    data = {"folder": str(folder), "entries": len(sizes), "bytes": sum(sizes)}
    return Answer(data, [f"{folder} holds {len(sizes)} entries, {sum(sizes) / 1e6:.1f} MB."])
