"""The error that `march(accuracy=)` leaves and the one that it reports, against closed forms."""

import time
from collections import deque
from itertools import chain

import numpy as np

from .common import isolated, peak_megabytes, table
from .exact import CASES, hatch

ACCURACIES = 0.05, 0.01, 0.002


def measure(name, accuracy):
    """The largest true and estimated errors, and the march's processor time and memory."""
    case = CASES[name]()
    errors, estimates, seconds = [], [], 0.0
    clock = time.process_time()
    for slab in case.problem.march(case.space, case.times, accuracy=accuracy):
        seconds += time.process_time() - clock
        errors.append(case.error(slab))
        estimates.append(slab.error)
        clock = time.process_time()
    return float(np.nanmax(errors)), max(estimates), seconds, peak_megabytes()


def _tracks(count, accuracy):
    case = hatch(1, count, breadth=10.4e-3)
    end = case.problem.neumann["top"].path.times[-1]
    return case.problem.march(case.space, [0, end], accuracy=accuracy)


def memory_of_tracks(count, accuracy):
    deque(_tracks(count, accuracy), maxlen=0)
    return peak_megabytes()


def time_of_tracks(accuracy):
    """Of one hatch of 10 tracks, and one of 100.

    The long one takes turns with ten short ones, so that slow spells of the machine weigh on both.
    """
    deque(_tracks(1, accuracy), maxlen=0)  # starts numba
    short = chain.from_iterable(_tracks(10, accuracy) for _ in range(10))
    marches, seconds, going = (short, _tracks(100, accuracy)), [0.0, 0.0], [0, 1]
    while going:
        for k in list(going):
            start = time.process_time()
            if next(marches[k], None) is None:
                going.remove(k)
            seconds[k] += time.process_time() - start
    return seconds[0] / 10, seconds[1]


def _cell(name, accuracy):
    error, estimate, seconds, _ = isolated(measure, name, accuracy)
    if not error <= 2 * accuracy:
        raise AssertionError(f"{name} is off by {error:.2%} at an accuracy of {accuracy}.")
    if not estimate >= error / 4:
        raise AssertionError(f"{name} is off by {error:.2%}, but reports {estimate:.2%}.")
    return f"{error / accuracy:.2f} ({estimate / accuracy:.2f}), {seconds:.1f} s"


def main(quick):
    accuracies = ACCURACIES[:1] if quick else ACCURACIES
    rows = ((name, *(_cell(name, accuracy) for accuracy in accuracies)) for name in CASES)
    header = "Case", *(f"accuracy={accuracy}" for accuracy in accuracies)
    table("The true error (and the reported one) over the accuracy, and the time", header, rows)
    if not quick:
        seconds = isolated(time_of_tracks, 0.05)
        memories = [isolated(memory_of_tracks, count, 0.05) for count in (10, 100)]
        rows = (
            (count, f"{s:.0f} s", f"{s / seconds[0]:.1f}", f"{memory:,.0f} MB")
            for count, s, memory in zip((10, 100), seconds, memories, strict=True)
        )
        table("Long hatches", ("Tracks", "Time", "Time / ten tracks", "Peak memory"), rows)
