"""What files of earlier releases need in order to open, and nothing else.

A stored file names classes by their module, and holds a record for each object. So it needs:

Its names
    old_names            lists each name that is gone, with what stands for it today.
    importing            lets `pickle` and `gym.make` import those names.

Its records, which `Stored` takes from one format to the next as it reads them
    format_0             upgrades the bare attributes that commits 5644fbb and d297ef4 pickled.
    format_1             upgrades the records of commit 5324ca1.
    format_2             upgrades the records of commit 50352cc.
    solutions            turns the many result classes of format 0 into the one `Solution`.

Its policies, where today's would act otherwise. Later pickles name these, so they cannot move.
    planned_policy       is the planner of format 0.
    free_rate_table      is the table of rates of format 1.
    predicting_policies  are the wrappers of format 2 round a planner or an OLLA.

Importing this package loads none of the formats or policies until a file needs one.
"""

from functools import partial
from importlib import import_module

from harq_gym._compat import importing
from harq_gym._runtime import Record, Stored
from harq_gym._runtime.pickling import FORMAT, MIGRATIONS


def _upgrade(version: int, empty: Stored, old: Record) -> Record:
    module = import_module(f"harq_gym._compat.format_{version}")
    return module.upgrade(empty, old)


importing.install()
MIGRATIONS.update({version: partial(_upgrade, version) for version in range(FORMAT)})
