"""Runs lqglink on a clock that is fast by so many parts per million: skewed.py PPM ARGUMENT..."""

import sys
import time

if __name__ == "__main__":
    true_time, rate = time.perf_counter, 1 + 1e-6 * float(sys.argv.pop(1))
    time.perf_counter = lambda: rate * true_time()

    from lqglink.__main__ import main

    main()
