"""Genome-wide association of binary and quantitative traits together (BCMAP; Wei 2025).

The names in `__all__`, and those of `bcmap.simulation`, are the public interface. All other modules are internal.
"""

from bcmap.api import (
    append,
    estimate_effect,
    estimate_heritability,
    export,
    fit,
    import_genotypes,
    info,
    merge,
    open_null_model,
    open_results,
    run,
    scan,
    write_report,
)
from bcmap.errors import AnalysisError, BcmapError, InputError, StoreError
from bcmap.heritability.options import Heritability
from bcmap.options import Clumping, GenotypeFormat, Model, Resources, TableFormat, Tests

__all__ = [
    "AnalysisError",
    "BcmapError",
    "Clumping",
    "GenotypeFormat",
    "Heritability",
    "InputError",
    "Model",
    "Resources",
    "StoreError",
    "TableFormat",
    "Tests",
    "append",
    "estimate_effect",
    "estimate_heritability",
    "export",
    "fit",
    "import_genotypes",
    "info",
    "merge",
    "open_null_model",
    "open_results",
    "run",
    "scan",
    "write_report",
]
