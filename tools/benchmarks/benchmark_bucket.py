"""How much of its speed a scan keeps when each request to S3 takes 50 ms longer, and what opening costs.

    python tools/benchmarks/benchmark_bucket.py [--samples N] [--variants M]

The store, the null model and the results are all in a bucket of a moto server on loopback. Both scans go through the
same kind of proxy, and only its delay differs.
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

import _repository  # noqa: F401
from pytest import MonkeyPatch
from timing import ALL_CORES, THREADS, reference_study, seconds

from bcmap import Tests
from bcmap.results.folder import OutputFolder
from bcmap.scoring.saved import load_model
from bcmap.scoring.scorer import Scorer
from bcmap.simulation import Genome
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from tests.support.buckets import Proxy, make_bucket, moto_server, point_at
from tests.support.stages import fit, make_store, model_of, scan
from tools.reporting import conclude, print_table

DELAY = 0.05
TARGET = 0.7
OPENING_TARGET = 1.0  # Seconds that the delay adds. The rest is the time of moto, which answers in turn.


def relay(upstream: str, delay: float, pipe: Connection) -> None:
    with Proxy(upstream) as proxy:
        proxy.delay = delay
        pipe.send(proxy.endpoint)
        while pipe.recv():
            pipe.send(len(proxy.requests))


@contextmanager
def through_proxy(upstream: str, delay: float) -> Iterator[Connection]:
    """The proxy has a process of its own, so that it does not compete for the scan's interpreter."""
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    process = context.Process(target=relay, args=(upstream, delay, there), daemon=True)
    process.start()
    try:
        with MonkeyPatch.context() as patch:
            point_at(patch, here.recv())
            yield here
    finally:
        here.send(False)
        process.join()


def upload(folder: Path, url: str) -> None:
    for file in filter(Path.is_file, folder.rglob("*")):
        (locate(url) / file.relative_to(folder).as_posix()).write(file.read_bytes())


def scan_seconds(store: str, out: str) -> float:
    """From opening the store and the null model to the finished table and results.zarr."""
    return seconds(lambda: scan(Store.open(locate(store)), out, Tests(), ALL_CORES))


def opening_seconds(store: str, out: str) -> float:
    """Until variants can be scored. The best of three, since the first also makes the connections."""

    def open_both() -> None:
        OutputFolder(locate(out)).require("fit")
        Scorer(load_model(locate(out)), Store.open(locate(store)))

    return min(seconds(open_both) for _ in range(3))


def measure(folder: Path, endpoint: str, n_samples: int, n_variants: int) -> None:
    study, bucket = reference_study(n_samples, 2000), make_bucket(endpoint)
    study.write(folder, genotypes=False)
    markers = make_store(study.genotypes, folder / "markers", ALL_CORES)
    fit(model_of(study, markers, kinship_model="sparse", kinship=folder / "kinship.grm.sp"), folder / "out", ALL_CORES)
    make_store(study.null_genotypes(Genome(n_variants=n_variants, n_chromosomes=22)), folder / "store", ALL_CORES)
    upload(folder / "store", f"{bucket}/store")
    delays = {f"{bucket}/prompt": 0, f"{bucket}/delayed": DELAY}
    for out in delays:
        upload(folder / "out", out)
    scan(markers, folder / "out", Tests(), ALL_CORES)  # Loads the compiled kernels.
    rows = [("local disk", scan_seconds(str(folder / "store"), str(folder / "out")), "")]
    opening = []
    for out, delay in delays.items():
        with through_proxy(endpoint, delay) as proxy:
            elapsed = scan_seconds(f"{bucket}/store", out)
            proxy.send(True)
            rows.append((f"S3, {1000 * delay:.0f} ms added", elapsed, proxy.recv()))
            opening.append(opening_seconds(f"{bucket}/store", out))
    print(f"{n_samples:,} samples, {n_variants:,} variants, {THREADS} threads")
    print_table(("Data and results", "Seconds", "Requests"), [(name, f"{time:.1f}", n) for name, time, n in rows])
    kept, table = rows[1][1] / rows[2][1], (folder / "out" / "variants.tsv.gz").read_bytes()
    print(f"With the delay the scan keeps {kept:.0%} of its speed.")
    print(f"Opening the store and the fit takes {opening[0]:.2f} s, and {opening[1]:.2f} s with the delay.")
    failures = [f"{out} has other results" for out in delays if locate(f"{out}/variants.tsv.gz").read() != table]
    failures += [f"the delay adds over {OPENING_TARGET:.0f} s to opening"] * (opening[1] - opening[0] > OPENING_TARGET)
    conclude(failures + [f"the delayed scan keeps less than {TARGET:.0%} of its speed"] * (kept < TARGET))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--variants", type=int, default=600_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, moto_server() as endpoint, MonkeyPatch.context() as patch:
        point_at(patch, endpoint)
        measure(Path(folder), endpoint, arguments.samples, arguments.variants)


if __name__ == "__main__":
    main()
