"""The best policy of any `Problem`, on the models of `mdp.general`.

In reading order:

    improving    the improvement steps of policy iteration, with the state shown or partly hidden
    optimum      policy iteration on one grid
    leaders      what a table does between its nodes
    cost_limit   the penalty on cost that keeps a limit, and a mixture of two policies where needed
    policy       the result as a policy for the problem's environments
    search       the steps of one solve
    q_values     what each action is worth, from the grid and the relative values of that search
    solving      its result as a `Solution`
    frontier     the optimum at every cost
    tuning       the best settings of a simple rule
"""
