"""Choosing among policies by simulation, on seeds and on rows of a log that no score uses.

The modules, in reading order:

    trial    one policy's count, and whether it keeps a limit on outage
    search   the best settings of a simple rule
    rules    those rules: OLLA in all its forms, and a constant action
"""
