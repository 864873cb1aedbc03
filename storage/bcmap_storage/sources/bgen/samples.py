"""Who the samples of a BGEN file are: from a `.sample` file, from the file itself, or from both."""

import logging
import re

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.sources.base import Samples
from bcmap_storage.sources.bgen.records import Header
from bcmap_storage.sources.sample_files import NO_FAMILY, check_count, read_oxford
from bcmap_storage.text.lines import quote

log = logging.getLogger("bcmap.storage")

_PLACEHOLDER = re.compile(r"\(?anonymous_sample_\d+\)?|")


def bgen_samples(header: Header, sample_file: Location | None, *, chosen: bool) -> Samples:
    """A `sample_file` that the user has `chosen` may give the samples new names, but never each other's."""
    embedded = header.sample_ids()
    if embedded is not None and all(map(_PLACEHOLDER.fullmatch, embedded)):
        embedded = None
    if sample_file is None:
        if embedded is None:
            raise InputError(
                f"{header.location}: the file does not name its samples, and there is no "
                f"{header.location.name.removesuffix('.bgen')}.sample beside it. Give its .sample file with "
                "--sample-file."
            )
        return _from_embedded(header.location, embedded)
    samples = read_oxford(sample_file)
    check_count(sample_file, samples, header.location, header.n_samples)
    if embedded is not None:
        _check_agreement(header.location, embedded, sample_file, samples, chosen)
    if negative := sum(name[0] == "-" and name[1:].isdigit() for name in samples.id):
        log.info("%s: %d samples have negative IDs, UK Biobank's mark of people who withdrew.", sample_file, negative)
    return samples


def _from_embedded(bgen: Location, ids: list[str]) -> Samples:
    """PLINK 2 writes FID_IID. Only equal halves show that for certain, since IDs hold underscores of their own."""
    if "" in ids:
        raise InputError(f"{bgen}: sample {ids.index('') + 1:,} has no ID. Give a .sample file with --sample-file.")
    sex = np.zeros(len(ids), np.int8)
    if all(len(name) > 2 and name == "_".join([name[: len(name) // 2]] * 2) for name in ids):
        halves = np.array([name[: len(name) // 2] for name in ids], object)
        log.info("%s: sample IDs are read as FID_IID, so %s is %s.", bgen, quote(ids[0]), quote(halves[0]))
        return Samples(halves, halves, sex)
    return Samples(np.array(ids, object), np.full(len(ids), NO_FAMILY, object), sex)


def _check_agreement(bgen: Location, embedded: list[str], listed: Location, samples: Samples, chosen: bool) -> None:
    ids = np.array(embedded, object)
    if (ids == samples.id).all():
        return
    spellings = [samples.id, samples.family_id + "_" + samples.id, samples.family_id + " " + samples.id]
    if len(set(samples.family_id)) == len(samples):
        spellings.append(samples.family_id)
    withdrawn = np.array([name[0] == "-" and name[1:].isdigit() for name in samples.id])
    differ = np.flatnonzero(~np.any([ids == spelling for spelling in spellings], axis=0) & ~withdrawn)
    if not len(differ):
        return
    moved = set(ids[differ]).intersection(np.concatenate(spellings))
    first = next((index for index in differ if ids[index] in moved), differ[0])
    fact = (
        f"{listed}: {len(differ):,} sample IDs are not those inside {bgen}; sample {first + 1:,} is "
        f"{quote(samples.id[first])} here and {quote(ids[first])} there."
    )
    if moved:
        raise InputError(f"{fact} The order differs, so samples would get other people's genotypes.")
    if not chosen:
        raise InputError(f"{fact} If it gives the same samples new names, in their order, pass it as --sample-file.")
    log.warning("%s The names of --sample-file are used, in its order.", fact)
