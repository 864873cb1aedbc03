"""A folder of exports, and the record in it of which files are bcmap's and which analysis they come from."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bcmap.errors import InputError
from bcmap_storage.locations import Location
from bcmap_storage.store.manifest import check_format
from bcmap_storage.zarr_io.arrays import damaged, read_json, write_json

log = logging.getLogger("bcmap")

DEFAULT_FOLDER = "export"
RECORD = "bcmap-export.json"
_FORMAT_VERSION = 1
_SIGNED_BYTES = 1 << 20


def warn_of_old_indexes(root: Location, names: Sequence[str]) -> None:
    """A user's index of a table that is about to be replaced would give wrong answers."""
    indexes = {name + ending for name in names for ending in (".tbi", ".csi")}
    for index in sorted(indexes.intersection(root.children())):
        log.warning("%s will not fit the new table. Run tabix again, with -f.", root / index)


@dataclass(frozen=True)
class ExportFolder:
    """A file is listed before it is written, so that an interruption leaves none that is taken for the user's.

    Once written it gets a signature. A file that no longer matches its signature has become the user's.
    """

    root: Location
    analysis: str

    def begin(self, names: Sequence[str], *, overwrite: bool) -> None:
        """Clear the way for `names`. Exports of another analysis go, so that a folder never mixes two."""
        analysis, files = self._record()
        present = set(self.root.children())
        if not overwrite and analysis != self.analysis and present.intersection(files):
            raise InputError(
                f"{self.root} holds exports of another analysis. Choose another --to, or add --overwrite to replace "
                "them."
            )
        for name in names:
            if (self.root / name).children():
                raise InputError(f"{self.root / name} is a folder. Move it or choose another --to.")
            if not overwrite and (self.root / name).is_file() and not self._is_ours(name, files):
                raise InputError(
                    f"{self.root / name} was not written by bcmap, or has been changed since. Move it, choose another "
                    "--to, or add --overwrite to replace it."
                )
        if analysis != self.analysis:
            ExportFolder(self.root, analysis).clear()
        warn_of_old_indexes(self.root, names)

    def announce(self, names: Sequence[str]) -> None:
        """Call this just before `names` are replaced."""
        self._update({name: {} for name in names})

    def finish(self, details: Mapping[str, Mapping[str, Any]]) -> None:
        self._update({name: {**facts, "signature": self._signature(name)} for name, facts in details.items()})

    def clear(self) -> None:
        """Remove this analysis's exports, and nothing else."""
        analysis, files = self._record()
        if analysis != self.analysis or not files:
            return
        for name in set(self.root.children()).intersection(files):
            if self._is_ours(name, files):
                (self.root / name).delete()
            else:
                log.warning("%s is of an earlier analysis. It is kept because it has been changed.", self.root / name)
        (self.root / RECORD).delete()

    def _record(self) -> tuple[str, dict[str, Any]]:
        where = self.root / RECORD
        if not where.is_file():
            return self.analysis, {}
        document = read_json(where)
        check_format(where, document, _FORMAT_VERSION)
        files = document.get("files")
        if not isinstance(files, dict) or not all(isinstance(entry, dict) for entry in files.values()):
            raise damaged(where, "not a list of exported files")
        return document.get("analysis", ""), files

    def _update(self, entries: dict[str, Any]) -> None:
        files = self._record()[1] | entries
        write_json(self.root / RECORD, {"format_version": _FORMAT_VERSION, "analysis": self.analysis, "files": files})

    def _is_ours(self, name: str, files: dict[str, Any]) -> bool:
        if name not in files or not (self.root / name).is_file():
            return False
        return files[name].get("signature") in (None, self._signature(name))

    def _signature(self, name: str) -> str:
        """The size and a digest of the beginning, which survive copying and are quick for any size of file."""
        file = self.root / name
        return f"{file.size()}:{hashlib.sha256(file.read(0, _SIGNED_BYTES)).hexdigest()[:20]}"
