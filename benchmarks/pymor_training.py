"""Builds pyMOR's reduced basis for the thermal block in so many seconds, and prints its figures.

It runs in the peers' environment, and imports nothing of ours.
"""

import json
import sys
import time

if __name__ == "__main__":
    begun = time.perf_counter()
    import numpy as np
    from pymor import basic
    from pymor.core.logger import set_log_levels
    from pymor.parameters.functionals import ExpressionParameterFunctional

    set_log_levels({"pymor": "ERROR"})
    problem = basic.thermal_block_problem((3, 3), parameter_range=(0.1, 1))
    full = basic.discretize_stationary_cg(problem, diameter=1 / 100)[0]
    coercivity = ExpressionParameterFunctional("min(diffusion)", full.parameters)
    reductor = basic.CoerciveRBReductor(
        full, product=full.h1_0_semi_product, coercivity_estimator=coercivity
    )
    candidates = problem.parameter_space.sample_randomly(int(sys.argv[2]))
    while time.perf_counter() - begun < float(sys.argv[1]):
        reduced = basic.rb_greedy(full, reductor, candidates, max_extensions=4)["rom"]
    seconds, unseen = time.perf_counter() - begun, problem.parameter_space.sample_randomly(40)

    begun = time.perf_counter()
    fields = [reductor.reconstruct(reduced.solve(mu)) for mu in unseen]
    each = (time.perf_counter() - begun) / len(unseen)
    exact = [full.solve(mu).to_numpy().ravel() for mu in unseen]
    errors = [
        np.sqrt(np.mean((field.to_numpy().ravel() - truth) ** 2)) / truth.std()
        for field, truth in zip(fields, exact, strict=True)
    ]
    sizes = {"unknowns": full.solution_space.dim, "functions": reduced.solution_space.dim}
    print(json.dumps(sizes | {"seconds": seconds, "error": np.mean(errors), "us": 1e6 * each}))
