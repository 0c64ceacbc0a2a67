"""`make sweep`. It fails if any case does."""

import argparse
import itertools
import signal
import sys
import time
from collections import Counter

from .cases import case_of
from .verdicts import FAULT, REFUSED, RIGHT, UNJUDGED, judge

LONGEST = 300  # seconds for one case


def _give_up(*_):
    raise TimeoutError(f"it did not end in {LONGEST} s")


def main():
    signal.signal(signal.SIGALRM, _give_up)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--cases", type=float, default="inf", help="stop once so many are judged")
    parser.add_argument("--features", nargs="+", help="for every case, instead of random ones")
    given, start, counts, reasons = parser.parse_args(), time.monotonic(), Counter(), Counter()
    for seed in itertools.count(given.seed):
        before, case = time.monotonic(), case_of(seed, given.features)
        signal.alarm(LONGEST)
        kind, reason = judge(case)
        print(f"{kind:8} {time.monotonic() - before:4.1f} s  {case}  [{reason}]", flush=True)
        counts[kind] += 1
        reasons[kind, reason] += kind in (RIGHT, UNJUDGED)
        judged = counts.total() - counts[UNJUDGED]
        if judged >= given.cases or time.monotonic() - start > 60 * given.minutes:
            break
    for (kind, reason), count in sorted((+reasons).items()):
        print(f"{count:6} {kind}: {reason}")
    print(", ".join(f"{counts[kind]} {kind}" for kind in (RIGHT, REFUSED, UNJUDGED, FAULT)))
    return bool(counts[FAULT])


sys.exit(main())
