"""GWAS-SSF 1.1, the GWAS Catalog's format for summary statistics: a table and its metadata for each trait."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow.compute as pc
import yaml  # type: ignore[import-untyped]

from bcmap.errors import InputError
from bcmap.exports.chromosomes import chromosome_numbers
from bcmap.exports.source import Chunk, Source
from bcmap.exports.tables import Format, Lines, file_stems, joined, kept_rows, matches, repeated, taken
from bcmap.results.strings import Strings
from bcmap.results.text import format_rows
from bcmap.traits import FAMILIES

_HEADER = (
    "chromosome base_pair_location effect_allele other_allele beta standard_error effect_allele_frequency "
    "neg_log_10_p_value n rsid variant_id ref_allele source_id"
)
_REFERENCE = {"effect": "EA", "other": "OA", None: ""}
_NOT_REPORTED = "NR"


@dataclass(frozen=True)
class StudyMetadata:
    """What the standard asks for and the genotypes do not say."""

    genome_assembly: str | None
    reference_allele: str | None
    genotyping_technology: str | None
    ancestry: str | None

    def __post_init__(self) -> None:
        if self.reference_allele not in _REFERENCE:
            raise InputError(f"--reference-allele must be effect or other, not {self.reference_allele!r}.")


class GwasSsf(Format):
    def __init__(self, source: Source, traits: Sequence[int], study: StudyMetadata) -> None:
        if not (study.genome_assembly or "").strip():
            raise InputError("GWAS-SSF needs the assembly of the positions: add --genome-assembly, such as GRCh38.")
        super().__init__(source)
        self._study, stems = study, file_stems(source.traits)
        self.names = {trait: f"{stems[trait]}.ssf.tsv.gz" for trait in traits}
        self.labels = dict.fromkeys(source.order.contigs, "") | chromosome_numbers(source.genome, source.autosomes)
        self.header = "\t".join(_HEADER.split() + ["info"] * source.has_info).encode() + b"\n"

    def lines(self, chunk: Chunk, traits: Sequence[int]) -> Iterator[Lines]:
        chromosome, position = self.chromosomes(chunk), chunk["base_pair_location"]
        effect, other = (pc.ascii_upper(chunk[name].to_arrow()) for name in ("effect_allele", "other_allele"))
        faults = {
            "on a chromosome that the standard has no number for": chromosome.lengths == 0,
            "without a position": position < 1,
            "with an allele that is not made of A, C, G and T": ~(
                matches(effect, "[ACGT]+") & matches(other, "[ACGT]+")
            ),
        }
        place = [chromosome, position, Strings.from_arrow(effect), Strings.from_arrow(other)]
        names, reference = chunk["variant_id"].to_arrow(), self._study.reference_allele
        variant_id = repeated("", len(position))
        if reference:
            alleles = (effect, other) if reference == "effect" else (other, effect)
            variant_id = Strings.from_arrow(joined("_", chromosome.to_arrow(), position, *alleles))
        described = [
            _where(matches(names, "rs[0-9]+"), chunk["variant_id"]),
            variant_id,
            repeated(_REFERENCE[reference], len(position)),
            _where(~matches(names, r"\."), chunk["variant_id"]),
            *([np.clip(chunk["info"], 0, 1)] if self.source.has_info else []),
        ]
        for trait in traits:
            rows, left_out = kept_rows(chunk, trait, faults)
            beta, error, p = (chunk.of_trait(name, trait) for name in ("beta", "standard_error", "neg_log_10_p_trait"))
            columns = [*place, beta, error, chunk.frequency(trait), p, chunk.n(trait), *described]
            yield Lines(rows, format_rows(taken(columns, rows), b"#NA"), left_out)

    def companions(self, name: str) -> list[str]:
        return [f"{name}-meta.yaml"]

    def companion(self, trait: int, md5: str) -> bytes:
        model, study = self.source.model, self._study
        n, cases = model["n_per_trait"][trait], model["cases"][trait]
        sample = {"sample_ancestry_category": [study.ancestry or _NOT_REPORTED], "sample_size": n}
        sample |= {"case_control_study": cases is not None}
        sample |= {} if cases is None else {"case_count": cases, "control_count": n - cases}
        covariates = [name for name in model["covariates"] if name != "intercept"]
        unit = FAMILIES[model["trait_types"][trait]].effect_unit
        document = {
            "date_metadata_last_modified": date.today(),
            "trait_description": [model["traits"][trait]],
            "genome_assembly": study.genome_assembly,
            "coordinate_system": "1-based",
            "genotyping_technology": [study.genotyping_technology or _NOT_REPORTED],
            "samples": [sample],
            "data_file_name": self.names[trait],
            "file_type": "GWAS-SSF v1.1",
            "data_file_md5sum": md5,
            "analysis_software": f"bcmap {self.source.attributes['bcmap_version']}",
            **({"adjusted_covariates": covariates} if covariates else {}),
            "is_harmonised": False,
            "is_sorted": True,
            "author_notes": f"beta is {unit} for each effect allele. Analysis {self.source.scan['fingerprint']}.",
        }
        return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, width=200).encode()


def _where(known: np.ndarray, texts: Strings) -> Strings:
    """The others become empty, and are written as missing."""
    return Strings(texts.data, texts.starts, texts.lengths * known)
