"""The distribution of the stove's peak temperature over random burners.

latentno train stove-2d --out runs/stove
python examples/peak_temperature.py runs/stove
"""

import argparse

import numpy as np

import latentno

CHUNK = 1000

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("run", help="the folder of a model trained on stove-2d")
parser.add_argument("--count", type=int, default=100_000, help="how many burners")
arguments = parser.parse_args()

model = latentno.load(arguments.run)
# A steady burner only ever heats the plate, so the peak comes at the end.
end = model.problem.axes["t"].stop
peaks = []
for seed, start in enumerate(range(0, arguments.count, CHUNK)):
    burners = model.problem.sample(min(CHUNK, arguments.count - start), seed)
    temperature = model.predict(burners, t=end)["u"]
    peaks.extend(temperature.reshape(len(temperature), -1).max(1))

print(f"peak temperature of {len(peaks):,} burners: mean {np.mean(peaks):.4f}")
for percent in (1, 50, 99):
    print(f"{percent:3}% stay below {np.percentile(peaks, percent):.4f}")
counts, edges = np.histogram(peaks, 16)
for count, edge in zip(counts, edges, strict=False):
    print(f"{edge:8.3f}  {'#' * round(50 * count / counts.max())}")
