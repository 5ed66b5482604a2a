"""Offline datasets, in the format of the library Minari.

In reading order:

    collecting   `collect`, which joins the others
    families     what differs between a link and a problem
    playing      a policy's episodes, on a vector or through copies of the wrappers
    exploring    random actions in place of the policy's, and each action's probability
    specs        an environment as JSON, from which Minari makes it again
    storage      writing a dataset whole, or not at all

Only `storage` needs Minari, and imports it when it is first used.
"""
