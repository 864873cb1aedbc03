"""What a scan will do. All that can refuse it comes here, before anything is written or imported."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bcmap.cohort.conditioned import conditioned
from bcmap.cohort.scanned import scanned_samples
from bcmap.errors import InputError
from bcmap.options import Clumping, Tests, describe, files_of
from bcmap.pipeline.clumping import ClumpRequest
from bcmap.results.folder import Fit, OutputFolder, versions
from bcmap.runtime.logs import recorded_warnings
from bcmap.scoring.ploidy import pseudoautosomal_ranges
from bcmap.scoring.saved import load_samples
from bcmap.selection.given import GivenSets, given_sets
from bcmap.selection.membership import ResolvedSet
from bcmap.selection.variants import Selection, resolve_sets, select_variants
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes.contigs import meanings
from bcmap_storage.locations import input_file
from bcmap_storage.sources.base import Samples
from bcmap_storage.store.reader import Store, VariantTable

if TYPE_CHECKING:
    from bcmap.null_model.adjusted import Adjustment

log = logging.getLogger("bcmap")

MIN_PART_VARIANTS = 256
_PART_GENOTYPES = 1 << 31
_PART_VARIANTS = 16384
# So that a scan from before these options existed keeps its fingerprint.
_OPTIONS_COUNTED_IF_SET = (
    "window",
    "gene_type",
    "annotations",
    "masks",
    "min_call_rate",
    "min_info",
    "par",
    "maf_cutoffs",
    "allele_frequencies",
    "leave_out_below",
    "exclude",
)


@dataclass
class ScanRequest:
    """The options with their files read, and the `warnings` that these have given so far."""

    tests: Tests
    encoding: str | None
    condition: Sequence[str]
    given: GivenSets
    warnings: list[str]
    clumping: ClumpRequest
    _resolved: tuple[Selection, list[ResolvedSet]] | None = field(default=None, init=False)

    @classmethod
    def read(
        cls, tests: Tests, encoding: str | None, condition: Sequence[str] = (), clumping: ClumpRequest | None = None
    ) -> "ScanRequest":
        with recorded_warnings() as warnings:
            pseudoautosomal_ranges(tests.par)
            for name in (tests.extract, tests.exclude):
                if name is not None:
                    input_file(name)
            return cls(
                tests, encoding, condition, given_sets(tests, encoding), warnings, clumping or ClumpRequest(Clumping())
            )

    def resolved(self, table: VariantTable) -> tuple[Selection, list[ResolvedSet]]:
        """Later calls must be for the same variants, and reuse the first's result."""
        if self._resolved is None:
            self.clumping.check(table.contigs, table.autosomes)
            with recorded_warnings() as warnings:
                selection = select_variants(table, self.tests, self.encoding)
                self._resolved = selection, resolve_sets(table, self.tests, selection, self.encoding, self.given)
            self.warnings += warnings
        return self._resolved


@dataclass(frozen=True)
class ScanPlan:
    """`size` is that of a part if memory is ample, and `key` is the scan's fingerprint."""

    fit: Fit
    request: ScanRequest
    selection: Selection
    sets: list[ResolvedSet]
    adjustment: "Adjustment | None"
    size: int
    key: str
    warnings: list[str]

    def details(self, store: Store, folder: OutputFolder) -> dict[str, Any]:
        """For the folder's record."""
        tests, condition = self.request.tests, list(self.request.condition)
        where = {"store": folder.relative(store.root), "store_version": store.manifest.version}
        where |= {"store_fingerprint": store.fingerprint, "autosomes": store.variants.autosomes}
        where |= self.request.clumping.details
        return where | {"tests": describe(tests) | files_of(tests)} | ({"condition": condition} if condition else {})


def plan_scan(store: Store, request: ScanRequest, fit: Fit, folder: OutputFolder, *, overwrite: bool) -> ScanPlan:
    """`store` may be a preview of one that is yet to be imported."""
    log.debug("Tests: %s", describe(request.tests))
    selection, sets = request.resolved(store.variants)
    with recorded_warnings() as warnings:
        samples = load_samples(fit.root)
        index = scanned_samples(samples, store, pinned=str(store.root) == str(fit.store))
        adjustment = _adjustment(samples, index, store, request.condition, fit)
        if request.tests.min_info and store.encoding != "dosage":
            log.warning("--min-info has no effect: the genotypes are hard calls, and it is computed from dosages.")
    if request.condition:
        warnings.append(f"These results are conditional on {', '.join(request.condition)}.")
        log.info("%s", warnings[-1])
    size = part_variants(selection.size, len(samples))
    key = _fingerprint(fit.record["fingerprint"], store, request.tests, selection, sets, size)
    if (meant := meanings(store.variants.contigs, store.variants.autosomes)) != meanings(store.variants.contigs):
        key = fingerprint(key, meant)
    if adjustment is not None:
        key = fingerprint(key, adjustment.kept, adjustment.genotypes)
    log.debug("Fingerprints: genotypes %s, scan %s.", store.fingerprint, key)
    folder.check_replaceable("scan", key, overwrite=overwrite)
    folder.check_spared(request.tests.sets)
    return ScanPlan(fit, request, selection, sets, adjustment, size, key, [*request.warnings, *warnings])


def part_variants(n_variants: int, n_samples: int) -> int:
    """The size of a part if memory is ample: a power of two that depends only on the data."""
    wanted = max(min(_PART_GENOTYPES // n_samples, n_variants // 4, _PART_VARIANTS), MIN_PART_VARIANTS)
    return 1 << (wanted.bit_length() - 1)


def _adjustment(
    samples: Samples, index: np.ndarray, store: Store, names: Sequence[str], fit: Fit
) -> "Adjustment | None":
    """`index` places the model's `samples` in the store."""
    if (index >= 0).all() and not names:
        return None
    if fit.summary.get("each") and fit.summary["kinship_model"] == "single":
        raise InputError(
            "With --each and --kinship-model single, a scan can neither condition nor do without some of the fitted "
            "people. Fit again with --condition or --keep, or with another kinship model."
        )
    from bcmap.null_model.adjusted import Adjustment  # Other scans start sooner without it.

    return Adjustment(*conditioned(samples, index, store, names, fit.genotypes))


def _fingerprint(fit: str, store: Store, tests: Tests, selection: Selection, sets: list[ResolvedSet], size: int) -> str:
    """Files count by what they select, not by their names."""
    unset = {name for name in _OPTIONS_COUNTED_IF_SET if getattr(tests, name) == getattr(Tests(), name)}
    options = {name: value for name, value in describe(tests).items() if name not in {*files_of(tests), *unset}}
    members = [part for members in sets for part in (members.name, members.rows, members.weights)]
    members += [one.frequencies for one in sets if one.frequencies is not None]
    inputs = fingerprint(versions(), fit, store.fingerprint, options, size, selection.rows, *members)
    return fingerprint(inputs, 2)  # As released folders have it.
