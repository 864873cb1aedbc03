"""VCF and BCF files, plain or compressed. The effect allele is ALT, and each ALT of a record is a variant."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bcmap_storage.errors import InputError
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import Location, input_file
from bcmap_storage.sources.base import ReadingCost, SourceOptions, SurveyedSource, Variants
from bcmap_storage.sources.staging import required
from bcmap_storage.sources.vcf.calls import (
    BadCallError,
    Calls,
    choose_fields,
    missing_rows,
    named_samples,
    report_unused,
    requested_field,
)
from bcmap_storage.sources.vcf.conventions import Conventions, rounds_dosages, spread
from bcmap_storage.sources.vcf.htslib import Decoder, Entry
from bcmap_storage.sources.vcf.records import TextLayout, read_header
from bcmap_storage.sources.vcf.stream import Cursor, Gzipped, content_of
from bcmap_storage.sources.vcf.survey import Survey, VcfFile

GAP_ROWS = 8
_HELD_BYTES = 32 << 20
_PROBED_ROWS = 256


def open_vcf(location: Location, options: SourceOptions) -> "VcfSource":
    """Reads the header only."""
    required("cyvcf2", "vcf")
    return VcfSource(input_file(location).absolute(), requested_field(options))


class VcfSource(SurveyedSource[Survey]):
    def __init__(self, location: Location, requested: str) -> None:
        self.description = str(location)
        self._location, self._stamp, self._requested = location, location.stamp(), requested
        self.fingerprint = fingerprint(location.name, self._stamp, requested)
        content = content_of(location)
        cursor = Cursor(content)
        layout = read_header(cursor, self.description)
        self.samples, self.autosomes = named_samples(self.description, layout.names), layout.autosomes
        self.reading_cost = ReadingCost(work_bytes=2 * _HELD_BYTES + 200 * len(self.samples), gap=GAP_ROWS)
        self._file = VcfFile(self.description, content, layout, cursor.place)
        self._conventions = Conventions(
            self.description, requested == "AUTO" and not rounds_dosages("".join(layout.origin))
        )

    def survey(self) -> Survey:
        return Survey.of(self._file)

    def accept(self, survey: Survey) -> None:
        present = [key for keys in survey.formats for key in keys]
        self._fields = choose_fields(self.description, self._requested, present)
        survey.report(self.description, self._fields)
        report_unused(self.description, self._fields, present)
        layout = self._file.layout
        if isinstance(layout, TextLayout):
            layout = replace(layout, n_keys=max(map(len, survey.formats)))
        self._decoder = Decoder(self._file, self._fields, layout.htslib_header())
        if isinstance(self._file.content, Gzipped):
            self._file.content.spooled()  # Here, for workers to share.
        self._survey = survey
        if "FT" in present or ("GT" in self._fields and len(self._fields) > 1):
            self._conventions.count_masked(self, survey.formats.total() * len(self.samples))
        super().accept(survey)

    @property
    def encoding(self) -> calls.Encoding:
        self.surveyed()
        return "packed" if self._fields == ("GT",) else "dosage"

    @property
    def n_variants(self) -> int:
        return self.surveyed().page_rows[-1]

    def variants(self, start: int, stop: int) -> Variants:
        return self.surveyed().variants(start, stop)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        encoding = self.encoding
        rows = missing_rows(stop - start, len(self.samples), encoding)
        for entries, batch in self._batches(start, stop):
            first = np.array([entry.row for entry in entries]) - start
            try:
                for alt, values in enumerate(self._conventions.rows(batch, encoding, self)):
                    wanted = (first + alt >= 0) & (first + alt < len(rows))
                    rows[first[wanted] + alt] = values[wanted]
            except BadCallError as error:
                entry, cause = entries[error.record], f"sample {self.samples.id[error.sample]!r}: {error}"
                raise self._file.error(entry.number, cause, entry.record) from None
        return rows

    def calls_on(self, contig: str) -> Iterator[Calls]:
        first, last = self._survey.contigs[contig]
        for start in range(first, last, _PROBED_ROWS):
            batches = self._batches(start, min(start + _PROBED_ROWS, last))
            yield from (batch for _, batch in batches if batch.contig == contig)

    def sampled_calls(self, contig: str | None) -> Iterator[Calls]:
        first, last = (0, self._survey.page_rows[-1]) if contig is None else self._survey.contigs[contig]
        for start, stop in spread(first, last, len(self.samples)):
            yield from (batch for _, batch in self._batches(start, stop) if contig in (None, batch.contig))

    def _batches(self, start: int, stop: int) -> Iterator[tuple[list[Entry], Calls]]:
        """The records that have any of the rows from `start` to `stop`."""
        marks = self._survey.marks
        if not self._location.is_remote and self._location.stamp() != self._stamp:
            raise self._changed()
        row, key, offset, first_number = marks[np.searchsorted(marks[:, 0], start, "right") - 1].tolist()
        cursor = Cursor(self._file.content, (key, offset), int(marks[np.searchsorted(marks[:, 0], stop), 1]))
        entries, held = [], 0
        for _, number, data, record in self._file.records(cursor, first_number):
            if row + len(record.alts) > start:
                entries.append(Entry(row, number, data, record))
                held += len(data)
            row += len(record.alts)
            if row >= stop or held >= _HELD_BYTES:
                yield from self._decoder.batches(entries)
                entries, held = [], 0
            if row >= stop:
                return
        raise self._changed()

    def _changed(self) -> InputError:
        return InputError(f"{self.description}: the file changed while it was being read.")
