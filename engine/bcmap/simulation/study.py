"""A whole simulated study, and its files."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd  # type: ignore[import-untyped, unused-ignore]
from scipy import sparse

from bcmap.simulation.genome import Genome, set_name
from bcmap.simulation.genotypes import SimulatedGenotypes
from bcmap.simulation.pedigree import Pedigree, Population, simulate_pedigree
from bcmap.simulation.phenotypes import TraitSimulator
from bcmap.simulation.planting import Truth
from bcmap.simulation.seeds import Stream
from bcmap.simulation.traits import Traits
from bcmap_storage.locations import Location, PathLike, locate
from bcmap_storage.sources.plink_writer import write_plink

TRUTH_FORMAT_VERSION = 1

FILES = (
    *("truth.json", "phenotypes.tsv", "sets.tsv", "kinship.grm.sp", "kinship.grm.id"),
    *("study.bed", "study.bim", "study.fam"),
)
"""What `Study.write` writes."""


@dataclass(frozen=True, eq=False)
class Study:
    """Genotypes, phenotypes and kinship, all in one order of samples. Made by `simulate_study`."""

    genotypes: SimulatedGenotypes
    phenotypes: pd.DataFrame = field(repr=False)
    truth: Truth
    population: Population
    trait_seed: int
    _everyone: SimulatedGenotypes = field(repr=False)  # Before ascertainment.
    _simulator: TraitSimulator = field(repr=False)

    @property
    def traits(self) -> Traits:
        return self._simulator.traits

    @property
    def pedigree(self) -> Pedigree:
        return self.genotypes.pedigree

    @cached_property
    def kinship(self) -> sparse.csr_array:
        """Twice the pedigree's kinship coefficients."""
        return self.pedigree.kinship()

    @cached_property
    def sets(self) -> pd.DataFrame:
        """Columns chromosome, start, end and name; positions are 1-based and inclusive."""
        genome = self.genotypes.genome
        ranges = genome.set_ranges()
        (chromosome, start), (_, end) = genome.places(ranges[:, 0]), genome.places(ranges[:, 1] - 1)
        names = [set_name(index) for index in range(len(ranges))]
        return pd.DataFrame({"chromosome": chromosome, "start": start, "end": end, "name": names})

    def replicate(self, seed: int, traits: Traits | None = None) -> "Study":
        """New phenotypes on the same people and genotypes. Ascertainment picks afresh from the same pool."""
        simulator = self._simulator if traits is None else TraitSimulator(self._everyone, traits)
        return _draw(self._everyone, simulator, self.population, seed)

    def null_genotypes(self, genome: Genome, *, seed: int = 0) -> SimulatedGenotypes:
        """Further variants of the same people, independent of the traits given pedigree and population."""
        return SimulatedGenotypes(self.pedigree, genome, seed, Stream.NULL_VARIANTS)

    def write(self, folder: PathLike, *, genotypes: bool = True) -> None:
        """Write phenotypes.tsv, sets.tsv, kinship.grm.sp and .id, truth.json, and study.bed, .bim and .fam.

        `genotypes=False` leaves out the PLINK fileset.
        """
        place = locate(folder)
        if genotypes:
            write_plink(self.genotypes, place / "study", self.pedigree.parents())
        _write_table(place / "phenotypes.tsv", self.phenotypes)
        _write_table(place / "sets.tsv", self.sets)
        lower = sparse.tril(self.kinship, format="csr").tocoo()
        pairs = pd.DataFrame({"row": lower.row, "column": lower.col, "value": lower.data})
        _write_table(place / "kinship.grm.sp", pairs, header=False)
        _write_table(place / "kinship.grm.id", self.phenotypes[["FID", "IID"]], header=False)
        record = {
            "format_version": TRUTH_FORMAT_VERSION,
            "seed": self.genotypes.seed,
            "trait_seed": self.trait_seed,
            "traits": self.traits.trait_names,
            "covariates": self.traits.covariate_names,
            **asdict(self.truth),
            "settings": {
                "population": asdict(self.population),
                "genome": asdict(self.genotypes.genome),
                "traits": asdict(self.traits),
            },
        }
        (place / "truth.json").write(json.dumps(record, indent=2, default=_plain).encode() + b"\n")


def simulate_study(
    population: Population | None = None, genome: Genome | None = None, traits: Traits | None = None, *, seed: int = 0
) -> Study:
    """Simulate a study as in section 3.5.1 of Wei (2025).

    Parameters
    ----------
    population, genome, traits
        The design. With ascertainment, `population` is the pool that samples are kept from.

    Examples
    --------
    >>> simulate_study(Population(n_samples=2000), seed=1).write("study")
    """
    population = population or Population()
    everyone = SimulatedGenotypes(simulate_pedigree(population, seed=seed), genome or Genome(), seed)
    return _draw(everyone, TraitSimulator(everyone, traits or Traits()), population, seed)


def _draw(everyone: SimulatedGenotypes, simulator: TraitSimulator, population: Population, seed: int) -> Study:
    draw = simulator.draw(seed)
    genotypes = everyone if simulator.traits.ascertainment is None else everyone.take_samples(draw.kept)
    return Study(genotypes, draw.phenotypes, draw.truth, population, seed, everyone, simulator)


def _write_table(location: Location, table: pd.DataFrame, *, header: bool = True) -> None:
    with location.writer() as file:
        table.to_csv(file, sep="\t", header=header, index=False, na_rep="NA", float_format="%.8g", lineterminator="\n")


def _plain(value: object) -> object:
    """NumPy values and ranges among the settings, for JSON."""
    return list(value) if isinstance(value, range) else np.asarray(value).tolist()
