"""Speed beside the peers. Each figure is the median of runs that alternate with its peer's."""

import argparse
import os
import platform
import re
from pathlib import Path

from benchmarks.speed import engine, http, reading, stream

PARTS = {
    "engine": engine.beside_rtrec,
    "edges": engine.raw_edges,
    "stream": stream.throughput,
    "bursts": stream.bursts,
    "release": stream.beside_release,
    "latency": stream.latency,
    "reader": reading.look_ups,
    "caches": reading.caches,
    "http": http.requests,
    "start": reading.start_up,
}


def hardware():
    cpus = Path("/proc/cpuinfo")
    model = cpus.exists() and re.search(r"model name\s*: (.*)", cpus.read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, {memory:.0f} GB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}")
    parser.add_argument("--runs", type=int, default=3)
    flags = parser.parse_args()
    print(f"{hardware()}, Python {platform.python_version()}")
    for name in flags.parts or PARTS:
        PARTS[name](flags.runs)


if __name__ == "__main__":
    main()
