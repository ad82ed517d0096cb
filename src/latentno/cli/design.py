"""The commands that put a model to use: explore, optimize and sensitivity."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from latentno.cli.options import Input, Json, RunFolder, load_model
from latentno.cli.output import print_result
from latentno.errors import InputError

if TYPE_CHECKING:
    from latentno.analysis.design.sobol import Sensitivity
    from latentno.api.design import Optimum

Seed = Annotated[int, typer.Option(help="Chooses the random draws.")]


def explore(
    run: RunFolder,
    port: Annotated[int, typer.Option(help="The port on this computer; 0 takes a free one.")] = 0,
) -> None:
    """Serve a local page with a slider for each input."""
    from latentno.api.explore import explorer_server

    with explorer_server(load_model(run).trust, run.resolve().name, port) as server:
        print(f"Open {server.url} in a browser. Ctrl-C stops the page.", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            server.serve_forever()


def optimize(
    run: RunFolder,
    minimize: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help="Of outputs and inputs.")
    ] = None,
    maximize: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help="In place of --minimize.")
    ] = None,
    subject_to: Annotated[
        list[str] | None, typer.Option(metavar="CONSTRAINT", help='Such as "peak <= 350".')
    ] = None,
    values: Input = None,
    out: Annotated[Path | None, typer.Option(help="A data file for the best inputs.")] = None,
    starts: Annotated[int, typer.Option(help="How many designs the search starts from.")] = 16,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Find the best inputs, and confirm them with the solver."""
    from latentno.api.design import inputs_file
    from latentno.cli.request import parse_inputs

    model = load_model(run)
    fixed = parse_inputs(values, model.problem)
    with inputs_file(model.problem, out) if out else contextlib.nullcontext(len) as write:
        best = model.optimize(
            minimize,
            maximize=maximize,
            subject_to=subject_to,
            inputs=fixed,
            starts=starts,
            seed=seed,
            progress=True,
        )
        write(best.inputs)
    if as_json:
        inputs = {name: array[0].tolist() for name, array in best.inputs.items()}
        print_result(vars(best) | {"inputs": inputs, "out": out}, True)
    else:
        _print_optimum(best, minimize or maximize or "", out)


def _print_optimum(best: "Optimum", objective: str, out: Path | None) -> None:
    rows: list[list[Any]] = [["input", "value"]]
    for name, values in best.inputs.items():
        low, high = float(values.min()), float(values.max())
        rows.append([name, low if low == high else f"varies from {low:.6g} to {high:.6g}"])
    _print_table(rows)
    solved = best.constraints_solved or {}
    rows = [["", "model", "solver"], [objective, best.objective, best.objective_solved]]
    print()
    _print_table(rows + [[text, v, solved.get(text)] for text, v in best.constraints.items()])
    if out:
        print(f"\nThe inputs are in {out}.")


def sensitivity(
    run: RunFolder,
    output: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="An output, or an expression; by default all outputs."),
    ] = None,
    samples: Annotated[int, typer.Option(help="How often the model is run.")] = 100_000,
    picture: Annotated[
        Path | None, typer.Option(help="A PNG file; by default sensitivity.png in the run.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Rank the inputs by their effect on each output."""
    from latentno.analysis.check.pictures import as_png
    from latentno.analysis.design.picture import draw_sensitivity
    from latentno.io.runs.tensors import write_atomically

    if picture and (picture.suffix.lower() != ".png" or not picture.parent.is_dir()):
        raise InputError(f"--picture {picture}: name a .png file in a folder that exists.")
    result = load_model(run).sensitivity(output, samples=samples, seed=seed, progress=True)
    picture = picture or run / "sensitivity.png"
    if as_json:
        summary = {key: v for key, v in vars(result).items() if key not in ("values", "times")}
        print_result(summary | {"picture": picture}, True)
    else:
        _print_sensitivity(result)
    write_atomically(picture, as_png(draw_sensitivity(result)))
    if not as_json:
        print(f"From {result.samples:,} samples, with 95% intervals. The picture is {picture}.")


def _print_sensitivity(result: "Sensitivity") -> None:
    for name, total in result.total.items():
        is_series = result.values[name].shape[1] > 1
        numbers = ", ".join(f"{key} {v:.6g}" for key, v in result.distribution[name].items())
        print(f"{name}{f' at t = {result.times[-1]:g}' * is_series}: {numbers}")
        if any(index != index for index in total.values()):
            print("It does not vary.\n")
            continue
        over = " over all times" * is_series
        rows = [[f"share of the variance{over}", "first order", "total"]]
        for key in sorted(total, key=total.__getitem__, reverse=True):
            first = _estimate(result.first[name][key], *result.first_interval[name][key])
            rows.append([key, first, _estimate(total[key], *result.total_interval[name][key])])
        _print_table(rows)
        print()


def _estimate(value: float, low: float, high: float) -> str:
    return f"{value:z.3f} +- {(high - low) / 2:.3f}"


def _print_table(rows: list[list[Any]]) -> None:
    cells = [
        ["unknown" if v is None else f"{v:.6g}" if isinstance(v, float) else v for v in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
