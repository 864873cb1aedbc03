"""Choosing the reader for a file of sets."""

from dataclasses import replace

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location, PathLike, input_file, locate
from bcmap_storage.sets.annotated import read_annotated
from bcmap_storage.sets.formats import Format, is_bed, recognise
from bcmap_storage.sets.genes import read_genes
from bcmap_storage.sets.masks import read_masks
from bcmap_storage.sets.model import ListedSets, SetOptions, VariantSet
from bcmap_storage.sets.regenie import mask_set_list, read_set_list
from bcmap_storage.sets.regions import read_regions
from bcmap_storage.sets.saige import read_groups, read_one_line_groups
from bcmap_storage.sets.smmat import read_smmat_groups
from bcmap_storage.sources.detect import vcf_files

_APPLIES_TO = {
    "window": (Format.REGIONS, Format.GENES),
    "gene_type": (Format.GENES, Format.VCF),
    "annotations": (Format.SET_LIST,),
    "masks": (Format.SET_LIST, Format.GROUPS, Format.VCF),
}


def read_sets(
    path: PathLike, encoding: str | None = None, options: SetOptions | None = None
) -> list[VariantSet] | ListedSets:
    """The sets of a file of any format, in the order in which their names first appear."""
    location, options = locate(path), options or SetOptions()
    vcfs = vcf_files(location)
    found = Format.VCF if vcfs else recognise(location, encoding, annotated=options.annotations is not None)
    _check_options(location, found, options)
    if found is Format.REGIONS:
        return _widened(read_regions(location, zero_based=is_bed(location), encoding=encoding), options.window)
    if found is Format.GENES:
        return _widened(read_genes(location, options.gene_type, encoding), options.window)
    if found is Format.ONE_LINE_GROUPS:
        return read_one_line_groups(location, encoding)
    if found is Format.SMMAT:
        return read_smmat_groups(location, encoding)
    masks = None if options.masks is None else read_masks(input_file(options.masks), encoding)
    if found is Format.VCF:
        return read_annotated(location, vcfs, masks, options.gene_type)
    if found is Format.GROUPS:
        return read_groups(location, masks, encoding)
    sets = read_set_list(location, encoding)
    if masks is None or options.annotations is None:
        return sets
    return mask_set_list(sets, input_file(options.annotations), masks, encoding)


def _check_options(location: Location, found: Format, options: SetOptions) -> None:
    for name, formats in _APPLIES_TO.items():
        if getattr(options, name) and found not in formats:
            wanted = " or ".join(one.value for one in formats)
            raise InputError(f"--{name.replace('_', '-')} applies to {wanted}, but {location} is {found.value}.")
    if found is Format.SET_LIST and (options.annotations is None) != (options.masks is None):
        raise InputError(f"{location} is {found.value}, which takes both --annotations and --masks, or neither.")


def _widened(sets: list[VariantSet], window: int) -> list[VariantSet]:
    return [
        replace(one, regions=tuple(replace(r, start=max(r.start - window, 1), end=r.end + window) for r in one.regions))
        for one in sets
    ]
