"""`bcmap demo`: simulate, analyse, and compare the findings with what was planted."""

import logging
import math

from bcmap.errors import AnalysisError, InputError
from bcmap.options import Model, Path, Resources, Tests
from bcmap.pipeline.commands import run_command
from bcmap.report.peaks import GENOME_WIDE
from bcmap.results.folder import OutputFolder
from bcmap.simulation import demo_study
from bcmap_storage.locations import locate
from bcmap_storage.zarr_io.arrays import Array

log = logging.getLogger("bcmap")


def demo_command(out: Path, resources: Resources, *, overwrite: bool) -> str:
    """Returns the comparison as text. The study's files are in `study` below `out`."""
    root, study = locate(out), demo_study()
    data = root / "study"
    if not (data / "truth.json").is_file():
        if data.children() and not overwrite:
            raise InputError(f"{data} is not empty. Choose another --out, or add --overwrite.")
        OutputFolder(root).check_replaceable("fit", "", overwrite=overwrite)
        log.info("Simulating a family study in %s. The first run also compiles the kernels.", data)
        study.write(data)
    model = Model(
        genotypes=str(data / "study.bed"),
        pheno=str(data / "phenotypes.tsv"),
        traits=study.traits.trait_names,
        covariates=study.traits.covariate_names,
    )
    run_command(model, out, Tests(sets=str(data / "sets.tsv")), resources, overwrite=overwrite)

    def scores(names: str, values: str) -> dict[str, float]:
        return dict(zip(*(Array.open(root / "results.zarr" / name).read() for name in (names, values)), strict=True))

    variants, sets = scores("variant_id", "neg_log_10_p_value"), scores("set", "set_neg_log_10_p_value")
    rows = [(f"variant {v.id}", variants[v.id], GENOME_WIDE) for v in study.truth.variants]
    rows += [(f"set {s.name}", sets[s.name], -math.log10(0.05 / len(sets))) for s in study.truth.sets]
    lines = [f"{'Planted':24}{'-log10 p':>9}{'needed':>9}"]
    lines += [f"{name:24}{p:9.1f}{level:9.1f}  {'found' if p > level else 'MISSED'}" for name, p, level in rows]
    if not all(p > level for _, p, level in rows):
        raise AnalysisError("\n".join(["The demo missed a planted signal.", *lines]))
    return "\n".join(lines)
