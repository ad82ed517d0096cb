"""JAX's cache of compiled programs mends itself."""

import os
import subprocess
import sys

# Each round damages the real cache in another way, and compiles the same program twice.
ROUNDS = """
import jax, numpy as np
from latentno._xla.compilation import cache_folder, use_disk_cache

hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))

def was_cached():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.clear_caches()
    hits.clear()
    assert np.asarray(jax.jit(lambda x: 2 * x + 1)(np.float32(3))) == 7
    return any(hits)

use_disk_cache()
assert [was_cached(), was_cached()] == [False, True]
(entry,) = cache_folder().glob("jit*-cache")
whole = entry.read_bytes()
for damaged in (whole[: len(whole) // 2], b"", whole[:-40] + bytes(40)):
    entry.write_bytes(damaged)
    assert [was_cached(), was_cached()] == [False, True]
"""


def test_damaged_entries_are_replaced_without_a_warning(tmp_path):
    # What a killed process leaves: half an entry, and no file with the time of its last use.
    (tmp_path / "latentno").mkdir()
    (tmp_path / "latentno" / "interrupted-cache").write_bytes(b"x\x9c")
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", ROUNDS],
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
