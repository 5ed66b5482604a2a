"""What every layer stands on: argument checks, progress, the disk cache and pickles.

The names here are this subpackage's interface. `compiling` is left out, as it loads numba.
"""

from harq_gym._runtime import checks
from harq_gym._runtime.checks import InputError
from harq_gym._runtime.disk_cache import cache_folder, cached, clear_cache, entries_in_cache
from harq_gym._runtime.pickling import Record, Stored
from harq_gym._runtime.progress import Progress, hushed
from harq_gym._runtime.spreadsheets import as_csv
from harq_gym._runtime.types import Array

__all__ = [
    "Array",
    "InputError",
    "Progress",
    "Record",
    "Stored",
    "as_csv",
    "cache_folder",
    "cached",
    "checks",
    "clear_cache",
    "entries_in_cache",
    "hushed",
]
