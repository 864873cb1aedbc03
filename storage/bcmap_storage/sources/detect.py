"""From the names that users give to a `GenotypeSource`."""

import fnmatch
import logging
import re
import zlib
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from bcmap_storage.errors import InputError
from bcmap_storage.locations import Location, PathLike, input_file, locate
from bcmap_storage.sources.base import GenotypeSource, SourceOptions
from bcmap_storage.sources.bgen.records import is_bgen
from bcmap_storage.sources.bgen.source import BgenSource
from bcmap_storage.sources.joined import JoinedSource
from bcmap_storage.sources.pgen.header import MAGIC
from bcmap_storage.sources.pgen.source import PgenSource
from bcmap_storage.sources.plink import PlinkSource
from bcmap_storage.sources.vcf.source import open_vcf

log = logging.getLogger("bcmap.storage")

_FORMATS = {
    ".bed": "PLINK 1",
    ".pgen": "PGEN",
    ".bgen": "BGEN",
    ".bcf": "VCF",
    ".vcf.gz": "VCF",
    ".vcf.bgz": "VCF",
    ".vcf": "VCF",
    ".vcz": "VCF Zarr",
    ".vcz.zip": "VCF Zarr",
}
"""A prefix that has several of these means the first."""

_COMPANIONS = {
    ".bim": (".bed", ".pgen"),
    ".fam": (".bed", ".pgen"),
    ".pvar": (".pgen",),
    ".pvar.zst": (".pgen",),
    ".pvar.gz": (".pgen",),
    ".psam": (".pgen",),
}
_NOT_GENOTYPES = (".bgi", ".sample", ".tbi", ".csi", ".pgi", ".log")


def open_source(paths: Sequence[PathLike], options: SourceOptions | None = None) -> GenotypeSource:
    """Open one or more genotype files as one source. A file name may hold `*` and `?`."""
    options = options or SourceOptions()
    files = [_identify(match) for path in _without_companions(list(map(locate, paths))) for match in _expand(path)]
    if not files:
        raise InputError("No genotype file was given.")
    if options.sample_file is not None and all(kind != "BGEN" for _, kind in files):
        raise InputError(f"--sample-file is for BGEN files, but {files[0][0]} is {files[0][1]}.")
    parts = [_open(location, kind, options) for location, kind in files]
    return parts[0] if len(parts) == 1 else JoinedSource(parts)


def _without_companions(given: list[Location]) -> list[Location]:
    """A shell expands `chr*` to the indexes, sample lists and logs beside the genotypes too."""
    kept = [one for one in given if _main_file(one) == one or _main_file(one) not in given]
    return [one for one in kept if not (one.name.endswith(_NOT_GENOTYPES) and one.is_file())] or kept


def _vcf_zarr() -> ModuleType:
    """zarr-python is slow to import, and a scan of any other format does without it."""
    return import_module("bcmap_storage.sources.vcf_zarr.source")


def _open(location: Location, kind: str, options: SourceOptions) -> GenotypeSource:
    if kind == "PLINK 1":
        return PlinkSource.open(location)
    if kind == "PGEN":
        return PgenSource.open(location)
    if kind == "BGEN":
        return BgenSource.open(location, options)
    return open_vcf(location, options) if kind == "VCF" else _vcf_zarr().open_vcf_zarr(location, options)


def vcf_files(location: Location) -> list[Location]:
    """The VCF and BCF files that a name or a pattern means. There are none if it names a file of another kind."""
    if (matches := _matches(location)) is None:
        return [location] if _is_vcf(input_file(location)) else []
    if not (files := [match for match in matches if match.is_file() and _is_vcf(match)]):
        raise InputError(f"{location}: no VCF or BCF file matches. Other formats must be one file.")
    return sorted(files, key=lambda file: _natural_order(file.name))


def _is_vcf(location: Location) -> bool:
    return (_by_content(location) or _FORMATS.get(_suffix(location.name))) == "VCF"


def _matches(location: Location) -> list[Location] | None:
    """None unless the name is a pattern."""
    if not set("*?") & set(location.name) or location.is_file():
        return None
    return [location.sibling(name) for name in fnmatch.filter(location.sibling("").children(), location.name)]


def _expand(location: Location) -> list[Location]:
    if (matches := _matches(location)) is None:
        return [location]
    names = _one_format(location, {name for match in matches if _suffix(name := _main_file(match).name)})
    if not names:
        names = [match.name for match in matches if not match.name.endswith(_NOT_GENOTYPES) and _by_content(match)]
    if not names:
        raise InputError(f"{location}: no genotype file matches.")
    return [location.sibling(name) for name in sorted(names, key=_natural_order)]


def _one_format(pattern: Location, names: set[str]) -> list[str]:
    """Those with the first of the suffixes. Others, such as chr1.dose.vcf.gz beside chr1.bed, are often copies."""
    first = min(map(_suffix, names), key=list(_FORMATS).index, default="")
    if others := sorted(name for name in names if _suffix(name) != first):
        log.warning("%s is taken to mean its %s files. Left out: %s.", pattern, first, ", ".join(others))
    return [name for name in names if _suffix(name) == first]


def _natural_order(name: str) -> list[str]:
    """A key that puts chr2 before chr10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _suffix(name: str) -> str:
    return next((suffix for suffix in _FORMATS if name.endswith(suffix)), "")


def _main_file(location: Location) -> Location:
    """The file with the genotypes, for any file of a PLINK fileset."""
    for companion, suffixes in _COMPANIONS.items():
        if location.name.endswith(companion):
            files = [location.sibling(location.name.removesuffix(companion) + suffix) for suffix in suffixes]
            return next((file for file in files if file.is_file()), files[0])
    return location


def _identify(location: Location) -> tuple[Location, str]:
    """Content decides, so that a misnamed file is read; the name decides whose error a damaged one gets."""
    location = _main_file(location)
    if not location.name.endswith(".bed") and location.sibling(location.name + ".bed").is_file():
        location = _with_suffix(location)
    if kind := _by_content(location) or _FORMATS.get(_suffix(location.name)):
        return (location if kind == "VCF Zarr" and not location.name.endswith(".zip") else input_file(location)), kind
    if (found := _with_suffix(location)) != location:
        return _identify(found)
    if location.name.endswith(_NOT_GENOTYPES) and location.is_file():
        raise InputError(f"{location}: holds no genotypes. Give the file that it belongs to.")
    if location.is_file() or location.children():
        raise InputError(
            f"{location}: neither a PLINK 1 fileset nor a bcmap store, nor PGEN, BGEN, VCF, BCF or VCF Zarr."
        )
    raise InputError(f"{location}: no such file, prefix or store.")


def _with_suffix(prefix: Location) -> Location:
    """The file that a prefix means, or the prefix itself if there is none."""
    files = [prefix.sibling(prefix.name + suffix) for suffix in _FORMATS]
    files = [
        file for file in files if (_vcf_zarr().is_vcf_zarr(file) if file.name.endswith(".vcz") else file.is_file())
    ]
    if len(files) > 1:
        log.info("%s means %s. To read %s instead, give its full name.", prefix, files[0].name, files[1].name)
    return files[0] if files else prefix


def _by_content(location: Location) -> str | None:
    if not location.is_file():
        return "VCF Zarr" if _vcf_zarr().is_vcf_zarr(location) else None
    start = input_file(location).read(0, 4096)
    if start[16:20] != b"bgen":
        if start.startswith(MAGIC) and len(start) > 2:
            return "PLINK 1" if start[2] <= 1 and not _has_pvar(location) else "PGEN"
        if start.startswith(b"PK\x03\x04") and location.name.endswith((".vcz", ".zarr.zip")):
            return "VCF Zarr"
        if _inflated(start).removeprefix(b"\xef\xbb\xbf").startswith((b"##fileformat=VCF", b"BCF\2")):
            return "VCF"
    return "BGEN" if is_bgen(start) and (start[16:20] == b"bgen" or not _suffix(location.name)) else None


def _has_pvar(location: Location) -> bool:
    """PLINK 2 takes PLINK 1's layout of calls with its own files of variants and samples too."""
    stem = location.name.rpartition(".")[0]
    if location.name.endswith(".bed") and location.sibling(f"{stem}.bim").is_file():
        return False
    return any(location.sibling(stem + suffix).is_file() for suffix in _COMPANIONS if suffix.startswith(".pvar"))


def _inflated(start: bytes) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(start, 64)
    except zlib.error:
        return start
