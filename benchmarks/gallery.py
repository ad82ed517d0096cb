"""The problems on a box in examples/, trained on default settings."""

import json
import shutil
from argparse import Namespace
from pathlib import Path

from common import GALLERY, LATENTNO, Failed, Percent, Row, Rows, chosen, output_of, train_default

PUBLISHED = {"kdv": "KdV.mat", "allen-cahn": "AC.mat"}


def measure(options: Namespace) -> Rows:
    for name in chosen(GALLERY, options):
        label = {"problem": name}
        try:
            training = train_default(name, options)
        except Failed as failure:
            yield "The gallery", label | {"failed": str(failure)}
            continue
        row = {"error of the variation": Percent(training.result["rel_l2_variation"])}
        yield "The gallery", label | row | training.summary()
        if options.pictures:
            shutil.copyfile(training.folder / "check.png", options.pictures / f"{name}.png")
        if name in PUBLISHED:
            found = against_file(training.folder, options.data / PUBLISHED[name])
            yield "Against published solutions", label | {"file": PUBLISHED[name]} | found


def against_file(run: Path, path: Path) -> Row:
    if not path.exists():
        return {"skipped": f"{path} is absent; --data names its folder"}
    try:
        result = json.loads(output_of([*LATENTNO, "evaluate", run, "--data", path, "--json"]))
    except Failed as failure:
        return {"failed": str(failure)}
    return {"error": Percent(result["rel_l2"])}
