"""Run examples/slurm_array.sh and the Dask recipe of docs/biobank.md on a one-node SLURM, beside one process.

Run as root, as `python tools/check_slurm.py`, with Debian's slurmctld, slurmd, slurm-client and munge, and with
dask-jobqueue. The cluster has its own key and settings in a temporary folder, and listens on loopback only.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from bcmap.simulation import Genome, Population, Traits, simulate_study

CHECKOUT = Path(__file__).resolve().parents[1]
PATIENCE_SECONDS = 600
# The node claims the cores and memory that the examples ask for, so that they run as they are written.
SETTINGS = """
ClusterName=check
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=32000
PartitionName=all Nodes=ALL Default=YES
"""
DASK_ON_LOOPBACK = {
    "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": "{'host': '127.0.0.1', 'dashboard_address': '127.0.0.1:0'}",
    "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS": "['--host', '127.0.0.1', '--dashboard-address', '127.0.0.1:0']",
}


def run(*command: object, **variables: str) -> str:
    arguments = list(map(str, command))
    done = subprocess.run(
        arguments, env=os.environ | variables, capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    if done.returncode:
        sys.exit(f"{arguments[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def wait_for(what: str, is_so: Callable[[], bool], seconds: float = PATIENCE_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not is_so():
        if time.monotonic() > deadline:
            sys.exit(f"Waited in vain for {what}.\n{logs()}")
        time.sleep(0.5)


def logs() -> str:
    return "\n".join(
        f"{path}:\n{path.read_text()[-1500:]}" for path in [*Path().glob("*.log"), *Path().glob("*/logs/*")]
    )


def free_ports() -> list[int]:
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return [one.getsockname()[1], other.getsockname()[1]]


@contextmanager
def daemon(*command: str) -> Iterator[None]:
    with Path(f"{command[0]}.log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    host = socket.gethostname().partition(".")[0]
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        sys.exit("SLURM listens on the address of the host's name, and this one's is not on loopback.")
    folder.chmod(0o755)  # munge wants its socket where everyone can reach it.
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "slurm.conf").write_text(SETTINGS.format(host=host, ports=free_ports(), folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with ExitStack() as stack:
        stack.enter_context(daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files))
        wait_for("munge", (folder / "munge.socket").exists, 10)
        stack.enter_context(daemon("slurmctld", "-D"))
        stack.enter_context(daemon("slurmd", "-D"))
        wait_for("an idle node", lambda: run("sinfo", "--noheader", "--format=%T").strip() == "idle", 60)
        try:
            yield
        finally:
            run("scancel", "--partition=all")
            wait_for("the jobs to stop", is_queue_empty, 60)


def is_queue_empty() -> bool:
    return not run("squeue", "--noheader")


def array(out: str, **settings: str) -> list[str]:
    """The states in which the example's jobs end."""
    told = run(
        "bash", CHECKOUT / "examples" / "slurm_array.sh", OUT=out, CHROMOSOMES="1 2 3", SCAN_CPUS="8", **settings
    )
    wait_for("the jobs", is_queue_empty)
    jobs = ",".join(re.findall(r"\d+", told))
    return sorted(run("squeue", "--noheader", "--states=all", "--array", f"--jobs={jobs}", "--format=%T").split())


def agree(out: str, single: str) -> bool:
    if not Path(out, "variants.tsv.gz").exists():
        return False
    found, expected = (pd.read_csv(f"{name}/variants.tsv.gz", sep="\t") for name in (out, single))
    numbers = expected.select_dtypes("number").columns
    same = found.variant_id.equals(expected.variant_id) and expected.neg_log_10_p_value.count() > 1000
    return same and np.allclose(found[numbers], expected[numbers], rtol=1e-4, atol=1e-6, equal_nan=True)


def criteria(folder: Path) -> Iterator[tuple[str, bool]]:
    traits = Traits(kinds=("binary", "quantitative"), prevalence=0.3)
    study = simulate_study(Population(n_samples=400), Genome(n_variants=3000, n_chromosomes=3), traits, seed=1)
    study.write(folder / "study")
    names = zip([*traits.trait_names, *traits.covariate_names], ["diabetes", "bmi", "age", "sex"], strict=True)
    study.phenotypes.rename(columns=dict(names)).to_csv("phenotypes.tsv", sep="\t", index=False, na_rep="NA")
    run("bcmap", "import", "study/study.bed", "--store", "cohort.zarr")
    single = ["bcmap", "run", "--genotypes", "cohort.zarr", "--pheno", "phenotypes.tsv", "--traits", "diabetes,bmi"]

    def arrive(chromosome: int) -> None:
        for ending in ("bed", "bim", "fam"):
            Path(f"chr{chromosome}.{ending}").symlink_to(f"study/study.{ending}")

    files = {"FIT_GENOTYPES": "study/study.bed", "SCAN_GENOTYPES": "chr@.bed"}
    arrive(1), arrive(3)
    states = array("gwas", **files)
    yield "A failed scan cancels the merger", states == ["CANCELLED", *["COMPLETED"] * 3, "FAILED"]
    arrive(2)
    yield "Submitted again, every job completes", array("gwas", **files) == ["COMPLETED"] * 5
    yield "Finished scans are reused", "Reusing the results" in Path("gwas/logs/scan-1.log").read_text()
    run(*single, "--covariates", "age,sex", "--min-mac", "20", "--out", "single")
    yield "The merged results are those of one process", agree("gwas/all", "single")

    recipe = re.search(r"### SLURM\n.*?```python\n(.*?)```", (CHECKOUT / "docs" / "biobank.md").read_text(), re.S)
    run(sys.executable, "-c", recipe[1].replace("/project", str(folder)), **DASK_ON_LOOPBACK)
    yield "A Dask worker ran as a job", any("Registered to" in path.read_text() for path in folder.glob("slurm-*.out"))
    run(*single, "--out", "plain")
    yield "Dask's results are those of one process", agree("out", "plain")


def main() -> int:
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    if absent := [name for name in ("munged", "slurmctld", "slurmd", "sbatch", "bcmap") if not shutil.which(name)]:
        sys.exit(f"Not installed: {', '.join(absent)}.")
    failed = False
    with tempfile.TemporaryDirectory() as name:
        os.chdir(name)
        with slurm(Path(name)):
            print(run("sinfo", "--version"), end="")
            for criterion, is_met in criteria(Path(name)):
                print(f"{criterion}: {'yes' if is_met else 'NO'}", flush=True)
                failed |= not is_met
        print(logs() if failed else "All criteria are met.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
