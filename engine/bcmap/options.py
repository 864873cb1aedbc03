"""What to analyse, what to test and what to run it on. Each field is also a flag of the command line."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from decimal import Decimal
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from bcmap.errors import InputError
from bcmap_storage.locations import locate
from bcmap_storage.locations.urls import without_credentials

Path = str | os.PathLike[str]

if TYPE_CHECKING:
    from numpy import ndarray
    from pandas import DataFrame, Series
    from xarray import DataArray, Dataset

    Data: TypeAlias = Path | DataFrame | Series | Dataset | DataArray | ndarray

MAX_TRAITS = 64
SINGLETON = "singleton"
AUTO_R2 = 0.1
_MIN_PREVALENCE = 1e-9
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def flag_field(
    default: Any, text: str, kind: type = str, *, choices: Sequence[str] = (), within: tuple[float, float] | None = None
) -> Any:
    """A field with its help. `kind` is what the flag takes: `tuple` is names with commas; a `list` flag repeats."""
    return field(default=default, metadata={"help": text, "kind": kind, "choices": choices, "within": within})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def is_pattern(name: str) -> bool:
    """Whether a trait's name stands for several, unless a column has just that name."""
    return name == "all" or any(mark in name for mark in "*?[")


def several(value: Any) -> tuple[Any, ...]:
    """The items of what may be one item or a collection of them. A path, or data in memory, is one item."""
    if getattr(value, "ndim", None) == 1 and all(isinstance(item, str | os.PathLike) for item in value):
        return tuple(value)
    is_one = isinstance(value, str | os.PathLike) or hasattr(value, "shape") or hasattr(value, "data_vars")
    return (value,) if is_one else tuple(value)


def names_in(value: Any) -> tuple[str, ...]:
    """From text with commas or a collection. Numbers, as chromosomes often are, count as their text."""
    if isinstance(value, str | Real):
        return tuple(name.strip() for name in str(value).split(",") if name.strip())
    return () if value is None else tuple(map(str, value))


@dataclass(frozen=True, kw_only=True)
class _Options:
    def __post_init__(self) -> None:
        for option in fields(self):
            value, rules = getattr(self, option.name), option.metadata
            if rules["kind"] is tuple:
                object.__setattr__(self, option.name, names_in(value))
            elif rules["kind"] is list:
                object.__setattr__(self, option.name, several(value))
            elif rules["choices"] and value not in rules["choices"]:
                raise InputError(f"{flag(option.name)} must be one of {', '.join(rules['choices'])}, not {value!r}.")
            elif rules["within"] and value is not None and not rules["within"][0] <= value <= rules["within"][1]:
                low, high = rules["within"]
                raise InputError(f"{flag(option.name)} must be from {low:g} to {high:g}, not {value}.")
            elif rules["kind"] is float and value is not None:
                object.__setattr__(self, option.name, float(value))


def describe(options: _Options) -> dict[str, Any]:
    """The options as JSON can hold them, for the log and the output folder."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if isinstance(value, str | os.PathLike):
            return without_credentials(os.fspath(value))
        return value if isinstance(value, int | float | None) else f"<{type(value).__name__}>"

    return {option.name: plain(getattr(options, option.name)) for option in fields(options)}


@dataclass(frozen=True, kw_only=True)
class TableFormat(_Options):
    """How to read phenotype and covariate tables where the files leave it open."""

    id_column: str | None = flag_field(None, "Column of sample IDs, if it is not IID or another usual name.")
    missing: Sequence[str] = flag_field((), "A further code for a missing value, as VALUE or COLUMN=VALUE.", list)
    keep_minus_nine: bool = flag_field(False, "Read -9 as a number.", bool)
    case_value: Sequence[str] = flag_field((), "The value that means a case, as VALUE or TRAIT=VALUE.", list)
    encoding: str | None = flag_field(None, "Encoding of text files that are not UTF-8, such as cp1251.")
    decimal: str | None = flag_field(None, "The decimal mark, . or , where numbers can be read both ways.")
    sheet: str | None = flag_field(None, "The sheet to read from a workbook.")


@dataclass(frozen=True, kw_only=True)
class GenotypeFormat(_Options):
    """How to read genotype files where they leave it open."""

    vcf_field: Literal["auto", "GT", "DS", "HDS", "GP"] = flag_field(
        "auto",
        "What to read from VCF, BCF and VCF Zarr. auto prefers dosages.",
        choices=("auto", "GT", "DS", "HDS", "GP"),
    )
    sample_file: Path | None = flag_field(None, "The .sample file of BGEN files, if it has another name than theirs.")
    autosomes: int | None = flag_field(
        None,
        "How many autosomes the species has. The next numbers are X, Y, XY and MT. Default: from the genotypes.",
        int,
        within=(1, 9999),
    )


@dataclass(frozen=True, kw_only=True)
class Model(TableFormat, GenotypeFormat):
    """The data and the null model. Names are a sequence of strings, or one string with commas."""

    genotypes: Data | Sequence[Path] = flag_field(MISSING, "A store, or genotype files, or a pattern with *.", list)
    traits: Sequence[str] = flag_field(
        MISSING, "Traits to test, separated by commas; patterns such as 'ldl_*'; or all.", tuple
    )
    each: bool = flag_field(False, "Test each trait alone, with no joint test and no limit on their number.", bool)
    pheno: Data | None = flag_field(None, "Table of traits. Default: the tables imported into the store.")
    covar: Data | None = flag_field(None, "Table of covariates. Those not in it are taken from --pheno.")
    covariates: Sequence[str] = flag_field((), "Covariates. Default: all columns of --covar, if given.", tuple)
    binary: Sequence[str] = flag_field((), "Traits to treat as binary.", tuple)
    quantitative: Sequence[str] = flag_field((), "Traits to treat as quantitative.", tuple)
    survival: Sequence[str] = flag_field(
        (), "Defines a trait as NAME=TIME:EVENT[:ENTRY[:ORIGIN]], from these columns. Times are numbers or dates.", list
    )
    strata: Sequence[str] = flag_field(
        (), "Categories, each with a baseline hazard of its own. Also covariates.", tuple
    )
    ordinal: Sequence[str] = flag_field((), "An ordinal trait: NAME for numbers, or NAME=LOWEST,...,HIGHEST.", list)
    categorical: Sequence[str] = flag_field((), "Numeric covariates to dummy-code.", tuple)
    inverse_normal: bool = flag_field(
        False, "Replace each quantitative trait by the normal quantiles of its ranks.", bool
    )
    complete_cases: bool = flag_field(False, "Use only people who have every trait.", bool)
    condition: Sequence[str] = flag_field((), "Variants to condition on, by ID or as CHROMOSOME:POSITION.", tuple)
    keep: Path | None = flag_field(None, "Analyse only the samples listed in this file.")
    remove: Path | None = flag_field(None, "Leave out the samples listed in this file.")
    min_sample_call_rate: float = flag_field(
        0, "Leave out samples with calls at a lower share of the autosomal variants.", float, within=(0, 1)
    )
    max_self_kinship: float | None = flag_field(
        None,
        "Leave out samples with a higher diagonal in the relationship matrix, such as 1.05.",
        float,
        within=(0, 100),
    )
    kinship_model: Literal["auto", "single", "split", "sparse", "predictor"] = flag_field(
        "auto", "How relatedness enters the model.", choices=("auto", "single", "split", "sparse", "predictor")
    )
    predictions: Path | None = flag_field(None, "regenie's _pred.list, in place of fitting the polygenic predictor.")
    kinship: Path | None = flag_field(None, "Relatedness from a file, in place of the estimate from the genotypes.")
    kinship_scale: Literal["auto", "relationship", "kinship"] = flag_field(
        "auto",
        "Whether a parent and child have 0.5 (relationship) or 0.25 (kinship) in the --kinship file.",
        choices=("auto", "relationship", "kinship"),
    )
    kinship_extract: Path | None = flag_field(None, "Measure kinship and ancestry only on the variants in this file.")
    kinship_exclude: Path | None = flag_field(None, "Keep the variants in this file out of kinship and ancestry.")
    pcs: int | None = flag_field(
        None, "Ancestry PCs to adjust for. Default: those above the noise.", int, within=(0, 40)
    )
    estimator: Literal["fast", "full"] = flag_field(
        "fast", "How variance components are estimated.", choices=("fast", "full")
    )
    model: Literal["bcmap", "ltmlm", "lt-fam"] = flag_field(
        "bcmap", "ltmlm and lt-fam test one binary trait by its liability.", choices=("bcmap", "ltmlm", "lt-fam")
    )
    prevalence: float | None = flag_field(None, "For ltmlm and lt-fam: the share of cases in the population.", float)
    h2: float | None = flag_field(
        None, "For ltmlm and lt-fam: the heritability of liability. Default: estimated.", float, within=(0, 1)
    )
    seed: int | None = flag_field(
        None, "For ltmlm and lt-fam: the sampler's seed. Default: 0.", int, within=(0, 2**32 - 1)
    )
    store: Path | None = flag_field(None, "Where to import genotype files. Default: genotypes.zarr in --out.")
    store_version: int | None = flag_field(
        None, "An earlier version of the store in --genotypes. Default: the latest.", int, within=(1, 999_999)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.traits or (len(self.traits) > MAX_TRAITS and not self.each):
            advice = " --each tests any number of traits, each alone." if self.traits else ""
            raise InputError(f"--traits takes 1 to {MAX_TRAITS} names, not {len(self.traits)}.{advice}")
        for name, count in Counter([*self.traits, *self.covariates]).items():
            if count > 1:
                raise InputError(f"{name!r} is named more than once in --traits and --covariates.")
            if re.search(r"[\t\r\n]", name):
                raise InputError(f"The name {name!r} holds a tab or a line break, which result tables cannot.")
        for name in (*self.binary, *self.quantitative):
            if name not in self.traits and not any(map(is_pattern, (name, *self.traits))):
                raise InputError(f"{name!r} is declared binary or quantitative but is not among --traits.")
            if name in self.binary and name in self.quantitative:
                raise InputError(f"{name!r} is declared both binary and quantitative.")
        self._check_families()
        if self.predictions is not None and self.kinship_model not in ("auto", "predictor"):
            raise InputError(f"--predictions applies to --kinship-model predictor, not {self.kinship_model}.")
        others = {"--predictions": self.predictions is not None, "--estimator full": self.estimator == "full"}
        for option, given_too in (others | {f"--model {self.model}": self.model != "bcmap"}).items():
            if self.each and given_too:
                raise InputError(f"{option} does not go with --each.")
        if self.model != "bcmap":
            self._check_liability()
        elif given := [name for name in ("prevalence", "h2", "seed") if getattr(self, name) is not None]:
            raise InputError(f"{flag(given[0])} applies only to --model ltmlm and --model lt-fam.")

    def _check_families(self) -> None:
        declared: dict[str, dict[str, Any]] = {"survival": survival_columns(self), "ordinal": ordinal_levels(self)}
        kinds = Counter([*self.binary, *self.quantitative, *declared["survival"], *declared["ordinal"]])
        for kind, name in ((kind, name) for kind, names in declared.items() for name in names):
            if name not in self.traits and not any(map(is_pattern, (name, *self.traits))):
                raise InputError(f"--{kind} declares {name!r}, which is not among --traits.")
            if kinds[name] > 1:
                raise InputError(f"{name!r} is declared {kind}, and also as another kind of trait.")
        for name, columns in declared["survival"].items():
            if used := {*self.covariates, *self.strata}.intersection(columns[:2]):
                raise InputError(f"{min(used)!r} is a covariate or stratum, and also the time or event of {name!r}.")
        if self.strata and not self.survival:
            raise InputError("--strata applies to the traits of --survival, which is not given.")

    def _check_liability(self) -> None:
        model = f"--model {self.model}"
        if len(self.traits) > 1:
            raise InputError(f"{model} tests one binary trait, and --traits names {len(self.traits)}.")
        if self.prevalence is None:
            raise InputError(f"{model} needs --prevalence, the share of cases in the population, such as 0.01.")
        if not _MIN_PREVALENCE <= self.prevalence <= 1 - _MIN_PREVALENCE:
            raise InputError(f"--prevalence must be a share between 0 and 1, such as 0.01, not {self.prevalence:g}.")
        if self.seed is not None and not isinstance(self.seed, Integral):
            raise InputError(f"--seed must be a whole number, not {self.seed}.")
        if self.kinship_model == "predictor" or self.predictions is not None:
            raise InputError(f"{model} models the polygenic liability itself, and takes no predictor or --predictions.")
        if self.estimator == "full":
            raise InputError(
                f"--estimator full does not apply to {model}, whose heritability comes from --h2 or a regression."
            )
        if self.model == "lt-fam" and self.kinship_model in ("single", "split"):
            raise InputError(
                f"{model} uses close relatives only, which is --kinship-model sparse. For --kinship-model "
                f"{self.kinship_model}, use --model ltmlm."
            )


def survival_columns(model: Model) -> dict[str, list[str]]:
    """For each trait of --survival: its time and event, and perhaps its entry, which may be empty, and origin."""
    found: dict[str, list[str]] = {}
    for text in model.survival:
        name, _, columns = (part.strip() for part in str(text).partition("="))
        names = [column.strip() for column in columns.split(":")]
        if not (name and 2 <= len(names) <= 4 and all(names[:2])) or max(Counter(filter(None, names)).values()) > 1:
            raise InputError(f"--survival {text!r}: expected NAME=TIME:EVENT[:ENTRY[:ORIGIN]], with different columns.")
        if found.setdefault(name, names) is not names:
            raise InputError(f"--survival defines {name!r} more than once.")
    return found


def ordinal_levels(model: Model) -> dict[str, tuple[str, ...]]:
    """For each trait or pattern of --ordinal, its levels from the lowest, or none. `<` between them allows commas."""
    found: dict[str, tuple[str, ...]] = {}
    for text in model.ordinal:
        names, has_levels, order = str(text).partition("=")
        levels = tuple(
            level.strip() for level in re.split(" < " if " < " in order else "," if "," in order else "<", order)
        )
        if not names_in(names) or (has_levels and (len(levels) < 2 or not all(levels))):
            raise InputError(f"--ordinal {text!r}: expected NAME, or NAME=LOWEST,...,HIGHEST with two levels or more.")
        if twice := found.keys() & names_in(names):
            raise InputError(f"--ordinal defines {min(twice)!r} more than once.")
        found |= dict.fromkeys(names_in(names), levels if has_levels else ())
    return found


@dataclass(frozen=True, kw_only=True)
class Tests(_Options):
    """Which variants and sets to test, and how."""

    __test__ = False  # For pytest, which would otherwise collect this class wherever it is imported.

    sets: Path | None = flag_field(
        None, "Sets: regions, GTF or GFF3 genes, a regenie set list, a SAIGE group file or a VCF from VEP or SnpEff."
    )
    window: str | int = flag_field(0, "Widen each gene or region by this much on both sides, such as 500kb.")
    gene_type: Sequence[str] = flag_field((), "Take only genes of these types, such as protein_coding.", tuple)
    annotations: Path | None = flag_field(None, "regenie's annotation file: variant, set, category.")
    masks: Path | None = flag_field(None, "regenie's mask file. Each set is tested under each mask.")
    maf_cutoffs: Sequence[str] = flag_field(
        (), "Test each set at each of these minor allele frequencies, such as 0.01,0.001,singleton.", tuple
    )
    allele_frequencies: Path | None = flag_field(
        None, "Frequencies for --maf-cutoffs, from a table or a sites VCF. Default: the sample's own."
    )
    set_weights: Path = flag_field("paper", "Variant weights in sets: paper, beta, or a file of IDs and weights.")
    collapse_mac: float = flag_field(
        10, "In sets, merge variants with at most this many minor alleles.", float, within=(0, 1e9)
    )
    leave_out_below: float | None = flag_field(
        None,
        "Test genes with a lower p again without each of their variants. Default: the significant ones.",
        float,
        within=(0, 1),
    )
    jasper_below: float = flag_field(
        0.01, "Run JASPER on variants with an asymptotic p below this.", float, within=(0, 1)
    )
    min_mac: float = flag_field(5, "Do not test a variant with fewer minor alleles.", float, within=(0, 1e9))
    min_maf: float = flag_field(0, "Do not test a variant with a lower minor allele frequency.", float, within=(0, 0.5))
    max_maf: float = flag_field(
        0.5, "Do not test a variant with a higher minor allele frequency.", float, within=(0, 0.5)
    )
    min_call_rate: float = flag_field(0, "Do not test a variant with a lower share of calls.", float, within=(0, 1))
    min_info: float = flag_field(0, "Do not test dosages with a lower imputation quality (INFO).", float, within=(0, 1))
    par: Sequence[str] = flag_field(
        (), "Pseudo-autosomal regions of X: GRCh37, GRCh38, none, or ranges START-END. Default: from the calls.", tuple
    )
    chr: Sequence[str] = flag_field((), "Scan only these chromosomes.", tuple)
    region: Sequence[str] = flag_field((), "Scan only these regions, each CHROMOSOME:START-END.", tuple)
    extract: Path | None = flag_field(None, "Scan only the variants whose IDs this file lists.")
    exclude: Path | None = flag_field(None, "Leave out of the scan the variants whose IDs this file lists.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_maf > self.max_maf:
            raise InputError(f"--min-maf {self.min_maf:g} is above --max-maf {self.max_maf:g}, so no variant can pass.")
        object.__setattr__(self, "window", _bases(self.window))
        cutoffs = tuple(map(_cutoff, names_in(self.maf_cutoffs)))
        if repeated := [cutoff for cutoff in cutoffs if cutoffs.count(cutoff) > 1]:
            raise InputError(f"--maf-cutoffs has {repeated[0]} more than once.")
        object.__setattr__(self, "maf_cutoffs", cutoffs)


def _cutoff(text: str) -> str:
    """One spelling for each cut-off, as it stands in the names of results: `1e-3` and `0.1%` give `0.001`."""
    if text.strip().lower() in (SINGLETON, SINGLETON + "s"):
        return SINGLETON
    match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*(%?)", text.strip().lower(), re.ASCII)
    if not match or not 0 < (value := Decimal(match[1]) / (100 if match[2] else 1)) <= 0.5:
        raise InputError(
            "--maf-cutoffs takes minor allele frequencies above 0 and up to 0.5, or singleton, such as "
            f"0.01,0.1%,singleton, not {text!r}."
        )
    return f"{value.normalize():f}"


def _bases(length: str | int) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d)?)\s*([km]?)(?:bp?)?", str(length).strip().lower())
    bases = float(match[1]) * _UNITS[match[2]] if match else -1
    if not 0 <= bases <= 1e9 or abs(bases - round(bases)) > 1e-6:
        raise InputError(f"--window must be a whole number of bases, such as 500000 or 500kb, not {length!r}.")
    return round(bases)


def files_of(tests: Tests) -> dict[str, str]:
    """The options that name a file, with paths that hold from any working directory."""
    weights = None if tests.set_weights in ("paper", "beta") else tests.set_weights
    named = {"sets": tests.sets, "extract": tests.extract, "exclude": tests.exclude, "set_weights": weights}
    named |= {"annotations": tests.annotations, "masks": tests.masks, "allele_frequencies": tests.allele_frequencies}
    return {name: str(locate(path).absolute()) for name, path in named.items() if path is not None}


@dataclass(frozen=True, kw_only=True)
class Clumping(_Options):
    """How associated variants become the loci of `loci.tsv`. Changing these does not repeat the scan."""

    clump_p1: float = flag_field(5e-8, "The largest p of a lead variant.", float, within=(1e-300, 1))
    clump_p2: float = flag_field(1e-5, "The largest p of a locus's other variants.", float, within=(1e-300, 1))
    clump_r2: float | str = flag_field(
        "auto", f"The least r² with the lead. auto is {AUTO_R2}, and also joins leads that stronger ones explain."
    )
    clump_kb: float = flag_field(500, "The greatest distance from the lead, in kb.", float, within=(0, 1e7))
    genes: Path | None = flag_field(
        None, "A GTF or GFF3 file to name the nearest genes from, or none. Default: --sets, if it is one."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.clump_r2 != "auto":
            try:
                r2 = float(self.clump_r2)
            except (TypeError, ValueError):
                r2 = -1
            if not 0 <= r2 <= 1:
                raise InputError(f"--clump-r2 must be auto or from 0 to 1, not {self.clump_r2}.")
            object.__setattr__(self, "clump_r2", r2)


@dataclass(frozen=True, kw_only=True)
class Resources(_Options):
    """What the work may use. Results do not depend on it."""

    threads: int | None = flag_field(None, "Threads on this machine. Default: all cores.", int, within=(1, 4096))
    memory: str | int | None = flag_field(None, "Memory budget, such as 4GB. Default: three quarters of the machine's.")
    scheduler: str | None = flag_field(None, "Address of a dask.distributed scheduler.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.memory, str):
            match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]i?)?b?", self.memory.strip().lower())
            if not match:
                raise InputError(f"--memory must be a size such as 4GB or 500MB, not {self.memory!r}.")
            object.__setattr__(self, "memory", int(float(match[1]) * _UNITS[match[2] or ""]))
