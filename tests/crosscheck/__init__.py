"""Small seeded problems, solved through the public API and judged by code that shares nothing with the product.

    PYTHONPATH=tests python -m crosscheck 0:200                      # seeds 0 to 199 of every family
    PYTHONPATH=tests python -m crosscheck 17 --family trees --backend scip --variant units

A claim is called false only on the evidence of a witness: a point that meets the problem as the user wrote it, and is
cheaper than the claim allows. So a weak oracle can miss a fault, but cannot invent one.

To add a family, put a module with `check(trial)` into `families`. It draws its problem from `trial.rng`, states it as
`trial.variant` says, calls `trial.solve`, and judges the result with `trial.judge` and `trial.expect`.
"""
