"""How far a quick look's hit ratios lie from those of the whole log.

python benchmarks/quick_look.py [LOG...]
"""

import sys
import time
from tempfile import TemporaryDirectory

from standard_logs import arguments

import cellcache

STRATEGIES = ["proactive", "s3fifo"]
SHARES = ("25%", "10%")


def hits(name, share):
    source, overrides = arguments(name)
    overrides |= {"strategies": STRATEGIES, "quick_look": share, "tracking.enabled": False}
    began = time.process_time()
    with TemporaryDirectory() as out:
        metrics = cellcache.run(source, out=out, overrides=overrides, workers=1)
    return [metrics[each]["hit_ratio"] for each in STRATEGIES], time.process_time() - began


def measure(name):
    (ours, theirs), seconds = hits(name, "100%")
    print(f"{name}: {ours:.3f} against {theirs:.3f}")
    for share in SHARES:
        (own, other), took = hits(name, share)
        error, of_lead = 100 * (own - ours), 100 * (own - other - (ours - theirs))
        print(
            f"  {share}: hit ratio {error:+.1f} points, lead {of_lead:+.1f} points, "
            f"{took / seconds:.2f} times the time",
            flush=True,
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["sample", "movietweetings-100k", "squid-epa", "macports"]:
        measure(name)
