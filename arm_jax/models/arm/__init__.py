"""Arctangent Rank Minimization (ARM): the paper's Algorithm 1.

Start with `_step.py`, which holds one step of the algorithm, and `_solve.py`, which loops over it.
`_problem.py` factorises the data, `_settings.py` holds the arguments, `_solution.py` the result,
and `_many.py` solves a list of data sets.
"""
