"""The finite-element solver, on its default settings, against values that others have published.

    python benchmarks/published_values.py [CASE ...] [--data FOLDER]

FOLDER may hold lid_driven_a4.dat (from PINNacle) and a folder meshes/ of mesh files. The exit
status is 1 if a value is missed.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import latentno
from latentno import Problem

# What is compared, the value found, the published one, and the relative error allowed.
Rows = Iterator[tuple[str, float, float, float]]
WALL = ["u = 0", "v = 0"]
SQUARE = {"x": [0, 1], "y": [0, 1]}


def flow(viscosity: float, **keys: Any) -> Problem:
    momentum = [f"u*{c}_x + v*{c}_y + p_{a} = nu*laplacian({c})" for c, a in ("ux", "vy")]
    equations = [*momentum, "u_x + v_y = 0"]
    return Problem(
        unknowns=["u", "v", "p"], equations=equations, constants={"nu": viscosity}, **keys
    )


def t4(_: Path) -> Rows:
    """NAFEMS T4: a plate with convection."""
    problem = Problem(
        unknowns=["T"],
        equations=["52*laplacian(T) = 0"],
        domain={"x": [0, 0.6], "y": [0, 1]},
        boundary={"y_min": ["T = 100"], "x_min": ["T_n = 0"], "rest": ["-52*T_n = 750*T"]},
    )
    yield "T(0.6, 0.2)", latentno.solve(problem, points=[[0.6, 0.2]])["T"].item(), 18.25, 0.002


def le1(_: Path) -> Rows:
    """NAFEMS LE1: an elliptic membrane in plane stress."""
    tractions = ["dot([sxx, sxy], normal)", "dot([sxy, syy], normal)"]
    problem = Problem(
        unknowns=["u", "v"],
        equations=["div([sxx, sxy]) = 0", "div([sxy, syy]) = 0"],
        definitions={
            "sxx": "210e9/0.91*(u_x + 0.3*v_y)",
            "syy": "210e9/0.91*(v_y + 0.3*u_x)",
            "sxy": "210e9/2.6*(u_y + v_x)",
        },
        regions={
            "plate": "(ellipse([0, 0], 3.25, 2.75) - ellipse([0, 0], 2, 1))*box([0, 4], [0, 4])"
        },
        faces={"outer": "(x/3.25)^2 + (y/2.75)^2 > 0.999"},
        boundary={
            "x_min": ["u = 0"],
            "y_min": ["v = 0"],
            "outer": [
                f"{own} = 1e7*normal_{axis}" for own, axis in zip(tractions, "xy", strict=True)
            ],
            "rest": [f"{own} = 0" for own in tractions],
        },
        outputs={"stress": "at(syy, [2, 0])"},
    )
    yield "syy(2, 0)", latentno.solve(problem, only=["stress"])["stress"].item(), 92.7e6, 0.005


def cylinder(_: Path) -> Rows:
    """Schäfer and Turek's case 2D-1."""
    problem = flow(
        0.001,
        regions={"fluid": "box([0, 2.2], [0, 0.41]) - disk([0.2, 0.2], 0.05)"},
        faces={"body": "hypot(x - 0.2, y - 0.2) < 0.06"},
        boundary={
            "x_min": ["u = 1.2*y*(0.41 - y)/0.41^2", "v = 0"],
            "x_max": ["p = 0"],
            "rest": WALL,
        },
        outputs={
            "drag": "500*integral(p*normal_x - nu*u_n, body)",
            "lift": "500*integral(p*normal_y - nu*v_n, body)",
            "drop": "at(p, [0.15, 0.2]) - at(p, [0.25, 0.2])",
        },
    )
    found = latentno.solve(problem, only=["drag", "lift", "drop"])
    yield "drag", found["drag"].item(), 5.579535, 0.001
    yield "lift", found["lift"].item(), 0.0106189, 0.01
    yield "pressure drop", found["drop"].item(), 0.117520, 0.001


def cavity(reynolds: int, least: float, largest: float) -> Callable[[Path], Rows]:
    """The lid-driven cavity, after Botella and Peyret."""

    def rows(_: Path) -> Rows:
        problem = flow(
            1 / reynolds, domain=SQUARE, boundary={"y_max": ["u = 1", "v = 0"], "rest": WALL}
        )
        line = np.c_[np.full(1001, 0.5), np.linspace(0, 1, 1001)]
        found = latentno.solve(problem, points=np.r_[line, line[:, ::-1]])
        yield "least u", found["u"][0, :1001].min(), least, 0.005
        yield "largest v", found["v"][0, 1001:].max(), largest, 0.005

    return rows


def smooth_lid(data: Path) -> Rows:
    """PINNacle's cavity, solved there with COMSOL. The value is 1 plus the relative L2 error."""
    if (path := data / "lid_driven_a4.dat").exists():
        table = np.loadtxt(path, comments="%", encoding="utf-8")
        problem = flow(
            0.01, domain=SQUARE, boundary={"y_max": ["u = 4*x*(1 - x)", "v = 0"], "rest": WALL}
        )
        found = latentno.solve(problem, points=table[:, :2])
        for name, theirs in zip("uv", table[:, 2:4].T, strict=True):
            yield (
                name,
                1 + np.linalg.norm(found[name][0] - theirs) / np.linalg.norm(theirs),
                1,
                0.005,
            )


def meshes(data: Path) -> Rows:
    """On each file, -Δu = 1 with u_n = -u/L. What is made inside must leave through the faces."""
    for path in sorted((data / "meshes").glob("*")):
        keys = {"unknowns": ["u"], "equations": ["-laplacian(u) = 1"], "mesh": {"path": str(path)}}
        length = np.ptp(Problem(**keys, boundary={"rest": ["u = 0"]}).domain.bounds, axis=1).max()
        problem = Problem(
            **keys,
            boundary={"rest": [f"u_n = -u/{length}"]},
            outputs={"share": f"integral(u/{length}, rest)/integral(1)"},
        )
        yield path.name, latentno.solve(problem, only=["share"])["share"].item(), 1, 1e-8


CASES = {
    "t4": t4,
    "le1": le1,
    "cylinder": cylinder,
    "cavity-100": cavity(100, -0.21404, 0.17957),
    "cavity-1000": cavity(1000, -0.38857, 0.37694),
    "smooth-lid": smooth_lid,
    "meshes": meshes,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, default=Path("data"))
    arguments, missed = parser.parse_args(), 0
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {min(unknown)}; choose from {', '.join(CASES)}")
    print(
        "| Case | Quantity | Found | Published | Error | Allowed | CPU seconds |\n"
        + "|---" * 7
        + "|"
    )
    for name in arguments.cases or CASES:
        start = time.process_time()
        for what, found, published, allowed in CASES[name](arguments.data):
            error, seconds = abs(found / published - 1), time.process_time() - start
            missed += not error <= allowed
            figures = f"{found:.7g} | {published:.7g} | {error:.3%} | {allowed:.1%} | {seconds:.0f}"
            print(f"| {name} | {what} | {figures} |", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
