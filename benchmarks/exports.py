"""The peak memory and the CPU time of `send --dry-run` on Globo, in each form of export."""

import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from ripplerec.stream.files.unpacking import zstd
from tests.support import exports
from tests.support.data import watch_log

NAMES = ["user", "item", "ts"]
PART_ROWS = 2000
WORKBOOK_ROWS = 300_000
BOMB_BYTES = 2**30
# A child's peak counts the memory that it had before `exec`, so a small process starts it.
MEASURE = """
import resource, subprocess, sys
done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_maxrss, usage.ru_utime + usage.ru_stime, done.stdout or done.stderr)
"""


def forms(rows):
    """Yield the name of each form, its files, and how many events it holds."""
    plain = exports.as_csv(NAMES, rows)
    yield "CSV", {"log": plain}, len(rows)
    for codec, compress in exports.CODECS.items():
        yield f"CSV in {codec}", {"log": compress(plain)}, len(rows)
    yield "CSV in zip", {"log": exports.zipped({"log.csv": plain})}, len(rows)
    starts = range(0, len(rows), PART_ROWS)
    parts = {f"part-{at}.csv": exports.as_csv(NAMES, rows[at : at + PART_ROWS]) for at in starts}
    yield f"{len(parts)} parts in a folder", parts, len(rows)
    yield "those in a .tar.gz", {"log": gzip.compress(exports.tarred(parts))}, len(rows)
    yield "Avro", {"log": exports.as_avro(NAMES, rows)}, len(rows)
    yield "Parquet", {"log": exports.as_parquet(NAMES, rows)}, len(rows)
    yield "workbook", {"log": exports.as_workbook(NAMES, rows[:WORKBOOK_ROWS])}, WORKBOOK_ROWS
    zeros = bytes(BOMB_BYTES)
    yield "1 GiB of zeros in gzip", {"log": gzip.compress(zeros, 6)}, None
    yield "in zstd", {"log": zstd.compress(zeros)}, None
    yield "in zip", {"log": exports.zipped({"log.csv": zeros})}, None


def main():
    rows = [[watch.user, watch.item, round(1000 * watch.ts)] for watch in watch_log("globo")]
    for name, files, events in forms(rows):
        with tempfile.TemporaryDirectory() as folder:
            exports.write(files, folder)
            path = Path(folder, "log") if "log" in files else folder
            command = [sys.executable, "-m", "ripplerec.cli", "send", path, "--dry-run", "--json"]
            measured = subprocess.check_output([sys.executable, "-c", MEASURE, *command], text=True)
        kib, cpu_seconds, said = measured.split(maxsplit=2)
        assert json.loads(said)["events"] == events if events else "expands past" in said, said
        print(f"{name}: {int(kib) / 1024:.0f} MiB, {float(cpu_seconds):.1f} s", flush=True)


if __name__ == "__main__":
    main()
