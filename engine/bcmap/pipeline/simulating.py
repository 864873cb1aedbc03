"""`bcmap simulate`: a study streamed to a PLINK fileset or a store."""

import logging
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.errors import InputError
from bcmap.options import Path, Resources
from bcmap.runtime.executor import executor_for
from bcmap.runtime.progress import progress
from bcmap.simulation.flags import design_from, named_as_flags
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap.simulation.study import FILES, Study, simulate_study
from bcmap_storage.locations import Location, locate
from bcmap_storage.sources.plink_writer import write_plink
from bcmap_storage.store.manifest import is_store, versions
from bcmap_storage.store.writer import add_phenotypes, import_genotypes
from bcmap_storage.tables import read_table

log = logging.getLogger("bcmap")

_BYTES_PER_PERSON = 1000  # IDs, the pedigree, its kinship and the lines of text files.
_BYTES_PER_VALUE = 100
_STEPS = 100


def simulate_command(
    flags: dict[str, Any], seed: int, out: Path, store: Path | None, resources: Resources, *, overwrite: bool
) -> None:
    """Nothing is removed until the settings have given a study. An interrupted store resumes."""
    design, folder, root = design_from(flags), locate(out), None if store is None else locate(store)
    earlier = _in_the_way(folder, root)
    if earlier and not overwrite:
        raise InputError(f"{earlier[0]} exists. Choose another place, or add --overwrite.")
    n, m = design.population.n_samples, design.genome.n_variants
    need = n * (_BYTES_PER_PERSON + _BYTES_PER_VALUE * (len(design.traits.kinds) + design.traits.n_covariates))
    with executor_for(resources) as executor:
        executor.budget.require(need, f"Simulating {n:,} people")
        log.info("Simulating %s people and %s variants.", f"{n:,}", f"{m:,}")
        with named_as_flags({"seed": "seed"}):
            study = simulate_study(*design, seed=seed)
        for location in earlier:
            location.delete()
        if root is None:
            _write_fileset(study, folder / "study")
            study.write(folder, genotypes=False)
        else:
            stored = import_genotypes(study.genotypes, root, executor.holding(need))
            study.write(folder, genotypes=False)
            add_phenotypes(stored, read_table(folder / "phenotypes.tsv"))
    log.info("Wrote %s samples; the truth is in %s.", f"{len(study.phenotypes):,}", folder / "truth.json")
    log.info("To analyse them: %s", _run_command(study, folder, root))


def _in_the_way(folder: Location, root: Location | None) -> list[Location]:
    """What an earlier study left. Other files in the folder are never touched."""
    if folder.is_file() or is_store(folder):
        raise InputError(f"--out {folder} is a file or a store. Give a folder for the study's files.")
    files = [folder / name for name in FILES if (folder / name).is_file()]
    if root is None:
        return files
    if root.absolute() == folder.absolute():
        raise InputError(f"--store needs a place of its own, such as {folder / 'study.zarr'}.")
    if not is_store(root) and (root.is_file() or root.children()):
        raise InputError(f"{root}: exists and is not a bcmap store. Choose a new or empty folder.")
    return [*files, root] if is_store(root) and versions(root) else files


@dataclass(frozen=True, eq=False, kw_only=True)
class _Watched(SimulatedGenotypes):
    """Calls `advance` for each hundredth of the variants, which must be read once each."""

    advance: Callable[[], None]

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        packed = super().genotypes(start, stop)
        for _ in range(_STEPS * start // self.n_variants, _STEPS * stop // self.n_variants):
            self.advance()
        return packed


def _write_fileset(study: Study, prefix: Location) -> None:
    source = study.genotypes
    with progress("Writing genotypes", _STEPS) as advance:
        watched = _Watched(source.pedigree, source.genome, source.seed, source.stream, advance=advance)
        write_plink(watched, prefix, study.pedigree.parents())


def _run_command(study: Study, folder: Location, root: Location | None) -> str:
    data = [root] if root is not None else [folder / "study.bed", "--pheno", folder / "phenotypes.tsv"]
    words = ["bcmap", "run", "--genotypes", *data, "--traits", ",".join(study.traits.trait_names)]
    words += [
        word for kind, texts in study.traits.definitions.items() for text in texts for word in (f"--{kind}", text)
    ]
    if study.traits.covariate_names:
        words += ["--covariates", ",".join(study.traits.covariate_names)]
    if len(study.sets):
        words += ["--sets", folder / "sets.tsv"]
    return shlex.join(map(str, [*words, "--out", folder / "results"]))
