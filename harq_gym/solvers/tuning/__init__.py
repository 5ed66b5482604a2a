"""Choosing among policies by simulation, on seeds and on rows of a log that no score uses.

The modules, in reading order:

    trial        one policy's count, and whether it keeps a limit on outage
    surfaces     the reward and the outage as smooth functions of a rule's settings
    search       the best settings of a simple rule
    rules        those rules: OLLA in all its forms, and a constant action
    correction   one more rule, which makes a planner bolder or more careful
"""
