"""Small problems for the tests."""

import numpy as np

import latentno

DIRICHLET = {"x_min": ["u = 0"], "x_max": ["u = 0"]}
FIELD = {"over": ["x"], "prior": "rbf", "length": 0.3}


def scalar(low, high):
    return {"prior": "uniform", "range": [low, high]}


def problem(equation="u_t = u_xx", initial="u = sin(pi*x)", boundary=DIRICHLET, **keys):
    keys = {"unknowns": ["u"], "domain": {"t": [0, 1], "x": [0, 1]}} | keys
    return latentno.Problem(equations=equation, initial=initial, boundary=boundary, **keys)


def relative_error(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(np.broadcast_to(truth, values.shape))
