"""The files of a command that makes one estimate: NAME.json, which is written last, and others beside it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcmap.errors import InputError, StoreError
from bcmap.results.folder import FORMAT_VERSION, OutputFolder, versions
from bcmap.results.text import format_rows
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location
from bcmap_storage.store.manifest import check_format
from bcmap_storage.zarr_io.arrays import read_json, write_json


@dataclass(frozen=True)
class EstimateFiles:
    """The other files are named `name` and one of `endings`. They may share a folder with an analysis."""

    root: Location
    name: str
    endings: Sequence[str]

    @property
    def _document(self) -> Location:
        return self.root / f"{self.name}.json"

    @property
    def _unfinished(self) -> Location:
        """Shows that the other files are ours while there is no document."""
        return self.root / f"{self.name}.writing"

    @contextmanager
    def logged(self) -> Iterator[None]:
        with OutputFolder(self.root).logged(also_if=self._document):
            yield

    def claim(self, inputs: Sequence[Any], *, overwrite: bool) -> str:
        """The fingerprint of `inputs`. Another estimate is replaced only if told to, and the user's files never."""
        key = fingerprint(versions(), *inputs)
        try:
            earlier = read_json(self._document) if self._document.is_file() else {}
        except StoreError:
            earlier = {}
        if "bcmap_version" in earlier:
            check_format(self._document, earlier, FORMAT_VERSION)
            if earlier.get("fingerprint") != key and not overwrite:
                raise InputError(
                    f"{self._document} holds another estimate (other data or options). Choose another --out, or add "
                    "--overwrite to replace it."
                )
        elif not self._unfinished.is_file():
            for name in {self.name + ending for ending in (".json", *self.endings)}.intersection(self.root.children()):
                raise InputError(f"{self.root} holds {name}, which is not bcmap's. Move it or use another --out.")
        return key

    def publish(self, key: str, document: Mapping[str, Any], others: Mapping[str, bytes]) -> dict[str, Any]:
        """Write the files, with `others` by their endings. Returns the document as it is read back."""
        self._unfinished.write(b"")
        for ending in (".json", *self.endings):
            (self.root / (self.name + ending)).delete()
        for ending, content in others.items():
            (self.root / (self.name + ending)).write(content)
        write_json(self._document, plain := versions() | _plain(document) | {"fingerprint": key})
        self._unfinished.delete()
        return plain


def _plain(value: Any) -> Any:
    """As JSON holds it, with null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def table_of(columns: Mapping[str, np.ndarray]) -> bytes:
    """Tab-separated text with a header."""
    return "\t".join(columns).encode() + b"\n" + format_rows(list(columns.values()))
