"""Writing VCF, BCF and VCF Zarr for tests, and reading a source whole."""

import gzip
import struct
import zlib

import cyvcf2
import numpy as np
import zarr

from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import SourceOptions
from bcmap_storage.sources.vcf.source import open_vcf

FORMS = ["vcf", "gzip", "bgzip", "bcf", "plain bcf"]
HEADER = [
    "##fileformat=VCFv4.2",
    '##FILTER=<ID=low,Description="Not ID=this,IDX=9">',
    '##INFO=<ID=DS,Number=1,Type=Float,Description="Shares its number with the FORMAT key">',
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
    '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="">',
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">',
    '##FORMAT=<ID=GP,Number=G,Type=Float,Description="">',
]


def line(cells, keys="GT", *, contig="1", position=100, name=".", ref="A", alt="G", filters="PASS"):
    """`cells` is a list, or text with spaces between the samples."""
    cells = cells.split() if isinstance(cells, str) else cells
    return "\t".join([contig, str(position), name, ref, alt, ".", filters, ".", keys, *cells])


def text_of(lines, names=None, header=None):
    names = [f"s{i}" for i in range(lines[0].count("\t") - 8)] if names is None else names
    if header is None:
        header = HEADER + [f"##contig=<ID={name}>" for name in dict.fromkeys(row.split("\t")[0] for row in lines)]
    columns = "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *names])
    return "\n".join([*header, columns, *lines, ""]).encode()


def bgzip(data, block=700):
    def member(piece):
        body = zlib.compress(piece, 1, -15) + struct.pack("<II", zlib.crc32(piece), len(piece))
        return b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(body) + 17) + body

    return b"".join(member(data[start : start + block]) for start in range(0, len(data), block)) + member(b"")


def write(path, text, form="vcf"):
    path.write_bytes({"gzip": gzip.compress, "bgzip": bgzip}.get(form, bytes)(text))
    if "bcf" in form:
        binary, reader = path.with_name("converted.bcf"), cyvcf2.VCF(str(path))
        writer = cyvcf2.Writer(str(binary), reader, "wb")
        for record in reader:
            writer.write_record(record)
        writer.close()
        reader.close()
        path.write_bytes(binary.read_bytes() if form == "bcf" else gzip.decompress(binary.read_bytes()))
        binary.unlink()
    return path


def opened(path, field="auto"):
    return open_vcf(locate(path), SourceOptions(field))


def counts_of(source):
    return calls.to_float(source.genotypes(0, source.n_variants), len(source.samples))


def stored_counts(store):
    view = store.view(np.arange(store.n_samples))
    return calls.to_float(view.read(np.arange(len(store.variants))), view.n_slots)[:, view.slots]


def lines_of(counts, contig="1"):
    """Hard calls of the variants of `MemorySource.of(counts)`."""
    cells = np.array(["0/0", "0/1", "1|1", "./."])[np.nan_to_num(counts, nan=3).astype(int)]
    return [
        line(row.tolist(), contig=contig, position=100 * (i + 1), name=f"v{i}", ref="G", alt="A")
        for i, row in enumerate(cells)
    ]


def write_vcz(path, *, version=3, chunks=(3, 2), text=str, fills=None, empty_chunks=True, **arrays):
    """The given `call_` arrays, with plain sites and samples unless those are given too. None leaves an array out."""
    m, n = next(np.shape(values) for name, values in arrays.items() if name.startswith("call_"))[:2]
    plain = {
        "sample_id": [f"s{i}" for i in range(n)],
        "contig_id": ["chr1"],
        "variant_contig": np.zeros(m, np.int8),
        "variant_position": 100 * np.arange(1, m + 1),
        "variant_id": [f"v{i}" for i in range(m)],
        "variant_allele": [["G", "A"]] * m,
    }
    group = zarr.open_group(path, mode="w", zarr_format=version)
    for name, given in (plain | arrays).items():
        if given is None:
            continue
        values = np.asarray(given)
        shape = (*chunks, *values.shape[2:]) if name.startswith("call_") else (chunks[0], *values.shape[1:])
        if values.dtype.kind == "U" and text == "S":
            values = np.char.encode(values)
        dtype = str if values.dtype.kind == "U" and text is str else values.dtype
        options = {"fill_value": fills[name]} if name in (fills or {}) else {}
        config = {"write_empty_chunks": empty_chunks}
        group.create_array(name, shape=values.shape, chunks=shape, dtype=dtype, config=config, **options)[:] = values
    return path


def sites_text(records, key="CSQ", description="VEP. Format: Allele|Consequence|SYMBOL", kind="String"):
    """A VCF without samples. A record is text with spaces between CHROM, POS, REF, ALT and the value of `key`."""
    rows = [record.split(" ") for record in records]
    header = ["##fileformat=VCFv4.2", f'##INFO=<ID={key},Number=.,Type={kind},Description="{description}">']
    header += [f'##INFO=<ID=X{key},Number=1,Type=Integer,Description="">']
    header += [f"##contig=<ID={name}>" for name in dict.fromkeys(row[0] for row in rows)]
    lines = [f"{c}\t{p}\t.\t{ref}\t{alt}\t.\t.\tX{key}=700" + f";{key}={v}" * bool(v) for c, p, ref, alt, v in rows]
    return "\n".join([*header, "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO", *lines, ""]).encode()
