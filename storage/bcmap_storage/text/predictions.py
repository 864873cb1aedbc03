"""regenie's step 1: `_pred.list` has a trait and a `.loco` file on each line.

That file has a header of `FID_IID` and such names, and then a line for each chromosome: its number, and each person's
prediction from the others, or `NA`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location, PathLike, input_file, locate
from bcmap_storage.sources.base import Samples
from bcmap_storage.text.lines import listed, numbered_lines, quote

log = logging.getLogger("bcmap.storage")


@dataclass(frozen=True)
class LocoPredictions:
    """For each trait, float32 (chromosomes, samples), with NaN for a person who has none."""

    chromosomes: list[str]
    values: dict[str, np.ndarray]

    def take(self, samples: np.ndarray) -> "LocoPredictions":
        return replace(self, values={trait: values[:, samples] for trait, values in self.values.items()})


def read_predictions(path: PathLike, traits: Sequence[str], samples: Samples, encoding: str | None) -> LocoPredictions:
    listing, files = input_file(path), dict[str, Location]()
    for number, line in numbered_lines(listing, encoding):
        if len(fields := line.split(maxsplit=1)) == 1:
            raise InputError(
                f"{listing}, line {number}: expected a trait and its .loco file, as in regenie's _pred.list."
            )
        if fields and fields[0] in files:
            raise InputError(f"{listing}, line {number}: the trait {quote(fields[0])} is listed twice.")
        if fields:
            files[fields[0]] = locate(fields[1].strip())
    if not (wanted := [trait for trait in traits if trait in files]):
        raise InputError(f"{listing}: it has none of the traits. It lists {listed(list(files)) or 'nothing'}.")
    if len(wanted) < len(traits):
        log.warning("%s has no predictions for %s.", listing, listed([trait for trait in traits if trait not in files]))
    found = {}
    for trait in wanted:  # The list has the paths of the machine that step 1 ran on.
        beside = listing.sibling(files[trait].name)
        where = input_file(beside if beside.is_file() and not files[trait].is_file() else files[trait])
        found[trait] = _read_loco(where, samples, encoding)
        if list(found[trait]) != list(found[wanted[0]]):
            raise InputError(f"{where}: its chromosomes are not those of the file for {quote(wanted[0])}.")
    return LocoPredictions(
        list(found[wanted[0]]), {trait: np.array(list(rows.values())) for trait, rows in found.items()}
    )


def _read_loco(where: Location, samples: Samples, encoding: str | None) -> dict[str, np.ndarray]:
    lines = ((number, fields) for number, line in numbered_lines(where, encoding) if (fields := line.split()))
    number, header = next(lines, (1, []))
    if header[:1] != ["FID_IID"]:
        raise InputError(f"{where}, line {number}: expected a header that starts with FID_IID, as in a .loco file.")
    if len(place := {name: index for index, name in enumerate(header[1:])}) < len(header) - 1:
        raise InputError(f"{where}, line {number}: a sample is named twice.")
    index, rows = np.array([place.get(name, -1) for name in samples.family_id + "_" + samples.id]), {}
    if (index >= 0).sum() < len(index) / 2:
        example = quote(f"{samples.family_id[index.argmin()]}_{samples.id[index.argmin()]}")
        raise InputError(
            f"{where}: it lacks most of the analysed samples, such as {example}. It has {listed(header[1:], 2)}."
        )
    for number, fields in lines:
        if len(fields) != len(header) or fields[0] in rows:
            cause = (
                f"{len(fields):,} fields, and the header has {len(header):,}"
                if fields[0] not in rows
                else "it is repeated"
            )
            raise InputError(f"{where}, line {number}, chromosome {quote(fields[0])}: {cause}.")
        try:
            values = np.array([*("nan" if text == "NA" else text for text in fields[1:]), "nan"], np.float32)
        except ValueError as error:
            raise InputError(f"{where}, line {number}: {error}.") from None
        if np.isinf(values).any() or np.isnan(values[index]).all():
            raise InputError(f"{where}, line {number}: the predictions are infinite or all missing.")
        rows[fields[0]] = values[index]
    if len(rows) < 2:
        raise InputError(f"{where}: it has {len(rows)} lines of predictions, and needs one for each chromosome.")
    return rows
