"""What the trial chooses on equations that had no part in shaping it: error, and speed."""

from argparse import Namespace

from common import Failed, Percent, Rows, chosen, source_of, timings, train_for

import latentno

HELD_OUT = (
    *("cahn-hilliard", "sine-gordon", "brusselator"),
    *("tubular-reactor", "stirred-dye", "ignition-plate"),
)
MINUTES, BATCH = 2.0, 128


def measure(options: Namespace) -> Rows:
    for name in chosen(HELD_OUT, options):
        settings = [f"training.prefer={options.prefer}"] if options.prefer else []
        try:
            training = train_for(source_of(name), MINUTES, options, settings=settings)
        except Failed as failure:
            yield "Held out", {"problem": name, "failed": str(failure)}
            continue
        model, result = latentno.load(training.folder), training.result
        inputs, last = model.problem.sample(BATCH, seed=1), model.problem.axes["t"].stop
        taken = timings(lambda model=model, inputs=inputs, last=last: model.predict(inputs, t=last))
        by_unknown = result.get("rel_l2_variation_by_unknown", {}).values()
        row = {
            "worst unknown": Percent(max(by_unknown, default=result["rel_l2_variation"])),
            "last time, us": 1e6 * min(taken) / BATCH,
            "forecasts": "; ".join(
                f"{entry['model']}: {entry['forecast']:.1e}" for entry in result.get("trial", ())
            ),
        }
        yield "Held out", {"problem": name} | training.summary() | row
