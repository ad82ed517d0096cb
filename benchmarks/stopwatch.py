"""Runs a command, and prints its wall time and peak memory as JSON in place of its output.

A process inherits the peak memory of its parent, so the parent has to be as small as this one.
"""

import json
import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    begun = time.monotonic()
    status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
    seconds, peak = time.monotonic() - begun, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(json.dumps({"wall_seconds": seconds, "megabytes": megabytes}))
    sys.exit(status)
