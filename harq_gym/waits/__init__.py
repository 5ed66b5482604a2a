"""Long waits: saying what is going on, and keeping results on disk so as not to wait twice.

The names here are this subpackage's interface.
"""

from harq_gym.waits.disk_cache import cache_folder, cached, clear_cache, entries_in_cache
from harq_gym.waits.progress import Progress, hushed

__all__ = ["Progress", "cache_folder", "cached", "clear_cache", "entries_in_cache", "hushed"]
