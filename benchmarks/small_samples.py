"""Coverage of the default fit at n = 200."""

from __future__ import annotations

from functools import partial

from benchmarks import harness
from benchmarks.coverage import one_run, summarise
from benchmarks.designs import CORE

if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=500)
    found = harness.repeat("small_samples", partial(one_run, n=200), list(CORE), options)
    harness.publish("small_samples", summarise(found), options)
