"""burgers-2d with initial states as strong as the paper prints them."""

import re
from argparse import Namespace
from importlib.resources import files

from common import BUILT_IN, Rows, train_for

DEVIATION = 0.15


def measure(options: Namespace) -> Rows:
    text = (files("latentno") / "problems" / "burgers-2d.toml").read_text(encoding="utf-8")
    text, changes = re.subn(r"(?m)^std = .*$", f"std = {DEVIATION}", text)
    assert changes == 1, "burgers-2d is expected to state one standard deviation"
    path = options.out / "strong-burgers-2d.toml"
    path.write_text(text, encoding="utf-8")
    training = train_for(path, BUILT_IN["burgers-2d"], options)
    yield "burgers-2d from stronger states", {"standard deviation": DEVIATION} | training.summary()
