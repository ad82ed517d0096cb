"""Models that also learn to march past their time domain, from t = 1 to t = 5."""

from argparse import Namespace

from common import REACTION, Percent, Rows, chosen, train_for, trained


def measure(options: Namespace) -> Rows:
    for name in chosen([REACTION, "burgers-1d"], options):
        if name == REACTION:
            training = train_for(name, 1.0, options, settings=["training.horizon=5"])
        else:
            training = trained(name, options)
        horizon = training.read("run.json")["settings"]["training"]["horizon"]
        later = {"past the domain": Percent(training.result["rel_l2_marching"])}
        yield "Marching", {"problem": name, "horizon": horizon} | training.summary() | later
