"""The output folder, and `analysis.json`, which says what the files in it belong to."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from itertools import count
from pathlib import PurePath
from typing import Any

from bcmap.errors import BcmapError, InputError
from bcmap.options import Path
from bcmap.results.exported import DEFAULT_FOLDER, ExportFolder, warn_of_old_indexes
from bcmap.results.logfile import LogFile
from bcmap.runtime.logs import recorded_log
from bcmap_storage.fingerprint import fingerprint
from bcmap_storage.locations import Location, locate
from bcmap_storage.locking.lock import confirm, writing
from bcmap_storage.store.manifest import check_format
from bcmap_storage.store.reader import Store
from bcmap_storage.zarr_io.arrays import read_json, read_json_if_there, write_json

log = logging.getLogger("bcmap")

FORMAT_VERSION = 1
# Of the methods. Raise one when a change alters results, so that none is continued, or reused unawares.
REVISIONS = {"fit": 4, "scan": 5}
_OUTDATED = "The %s in %s comes from an earlier bcmap, whose methods have since been corrected or extended. %s"
# The files that only a finished stage has, in the order of their removal, and the folders with its pieces.
_PUBLISHED = {
    "fit": ("null_model.json", "predictor.tsv.gz"),
    "scan": ("report.html", "results.zarr/zarr.json", "variants.tsv.gz", "sets.tsv"),
}
_PIECES = {"fit": ("null_model.zarr",), "scan": ("work", "results.zarr")}
_LIBRARIES = ("bcmap", "numpy", "scipy", "numba", "dask", "zarr")


def versions() -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "bcmap_version": version("bcmap")}


@dataclass(frozen=True)
class Fit:
    """A finished null model, which a scan only reads. `root` has its arrays, and `summary` is `null_model.json`.

    `record` is as it stands in the folder of the scan. There a fit from another folder has its `identity` for its
    fingerprint, and that folder's name.
    """

    root: Location
    store: Location
    record: dict[str, Any]
    summary: dict[str, Any]

    @property
    def identity(self) -> str:
        key = self.record["fingerprint"]
        return key if "folder" in self.record else fingerprint(key, json.dumps(self.summary))

    def lent(self) -> "Fit":
        """For another folder."""
        places = {"fingerprint": self.identity, "folder": str(self.root), "store": str(self.store)}
        return replace(self, record={name: one for name, one in self.record.items() if name != "revision"} | places)

    def genotypes(self) -> Store:
        return Store.open(self.store, self.record.get("store_version"))

    def warn_if_outdated(self) -> None:
        if self.record.get("revision") != REVISIONS["fit"]:
            log.warning(_OUTDATED, "fit", self.root, "`bcmap fit --overwrite` computes it again.")

    def require_unchanged(self) -> None:
        there = OutputFolder(self.root)
        if "folder" in self.record and not (there.is_finished("fit") and there.fit().identity == self.identity):
            raise InputError(f"{self.root} no longer holds the null model of this scan. Name its folder with --fit.")


@dataclass(frozen=True)
class OutputFolder:
    """An analysis has two stages, `fit` and `scan`. Each is recorded with the fingerprint of all that it depends on."""

    root: Location
    _logs: list[LogFile] = field(default_factory=list, init=False, repr=False, compare=False)
    _known: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def record(self) -> dict[str, Any]:
        """A bucket is asked again only after a change, while a command is the folder's one writer."""
        if not (self._logs and self.root.is_remote):
            self._known.clear()
            return self._read_record()
        if not self._known:
            self._known.update(self._read_record())
        return deepcopy(self._known)

    def _read_record(self) -> dict[str, Any]:
        where = self.root / "analysis.json"
        if (document := read_json_if_there(where)) is None:
            return {}
        check_format(where, document, FORMAT_VERSION)
        return document

    def relative(self, location: Location) -> str:
        """A name for `location` that `resolve` understands, and that survives moving the folder if it is inside."""
        return str(location).removeprefix(f"{self.root.absolute()}/")

    def resolve(self, name: str) -> Location:
        return locate(name) if "://" in name or PurePath(name).is_absolute() else self.root / name

    def is_finished(self, stage: str) -> bool:
        """A scan removes `work` last, and from then on the user may move its table away."""
        if stage == "fit":
            return (self.root / "null_model.json").is_file()
        if not (self.root / "results.zarr" / "zarr.json").is_file():
            return False
        return (self.root / "variants.tsv.gz").is_file() or not (self.root / "work").children()

    def require(self, stage: str) -> dict[str, Any]:
        """The record of a stage that must have finished."""
        record = self.record()
        if stage not in record or not self.is_finished(stage):
            raise InputError(f"{self.root}: no finished {stage} here. Run `bcmap {stage}` or `bcmap run` first.")
        return dict(record[stage])

    def fit(self) -> Fit:
        record, summary = self.require("fit"), read_json(self.root / "null_model.json")
        root = locate(record["folder"]) if "folder" in record else self.root.absolute()
        return Fit(root, self.resolve(record["store"]).absolute(), record, summary)

    def fit_from(self, other: Fit, *, overwrite: bool) -> Fit:
        """`other` as this folder would have it. Nothing is written until `adopt`."""
        own = self.fit() if "fit" in self.record() and self.is_finished("fit") else None
        if own and "folder" not in own.record and own.identity == other.identity:
            return own
        self.check_replaceable("fit", other.identity, overwrite=overwrite)
        return other.lent()

    def adopt(self, fit: Fit, *, overwrite: bool) -> None:
        """Keep what the report and the exports need of another folder's fit."""
        if "folder" in fit.record:
            self.begin("fit", fit.identity, fit.record, overwrite=overwrite)
            write_json(self.root / "null_model.json", fit.summary)

    def check_spared(self, sets: Path | None) -> None:
        if sets is not None and str(locate(sets).absolute()) == str((self.root / "sets.tsv").absolute()):
            raise InputError(f"--sets {self.root / 'sets.tsv'} would be replaced by the results. Move or rename it.")

    def check_replaceable(self, stage: str, key: str, *, overwrite: bool) -> None:
        """Refuse to replace another analysis's finished work unless told to, and ever to replace the user's files."""
        record = self.record()
        unclaimed = {name for other in _PIECES if other not in record for name in _PUBLISHED[other] + _PIECES[other]}
        if foreign := unclaimed.intersection(self.root.children()):
            raise InputError(f"{self.root} holds {min(foreign)}, which is not bcmap's. Move it or use another --out.")
        if not overwrite and self.is_finished(stage) and record[stage].get("fingerprint") != key:
            raise InputError(
                f"{self.root} holds another analysis (other data or options). Choose another --out, or add "
                "--overwrite to replace it."
            )

    def free_names(self, tables: list[str]) -> dict[str, str]:
        """Where a scan may write each of `tables`, for its record. A file of the user's, such as --sets, is spared."""
        taken = set(self.root.children()).difference(self.record().get("scan", {}).get("tables", {}).values())
        names = {
            table: next(name for name in ("bcmap_" * k + table for k in count()) if name not in taken)
            for table in tables
        }
        for table in taken.intersection(tables):
            log.warning("%s is not bcmap's, so that table goes to %s.", self.root / table, names[table])
        return names

    def claim_for_loci(self, tables: list[str]) -> dict[str, str]:
        """`free_names` for the loci, which are made again without another scan and so have a record of their own."""
        names = self.record().get("loci", {}).get("tables") or self.free_names(tables)
        self.amend("loci", {"tables": names})
        return names

    def amend(self, stage: str, details: dict[str, Any]) -> None:
        """Record what is no part of a fingerprint."""
        record = self.record()
        if (changed := record.get(stage, {}) | details) != record.get(stage):
            self._known.clear()
            write_json(self.root / "analysis.json", record | {stage: changed})

    def begin(self, stage: str, key: str, details: dict[str, Any], *, overwrite: bool) -> None:
        """Make the folder this stage's. Whatever belongs to another fingerprint is removed first."""
        self.check_replaceable(stage, key, overwrite=overwrite)
        record = self.record() | versions()
        same = stage in record and record[stage].get("fingerprint") == key
        current = REVISIONS[stage]
        revision = record[stage].get("revision") if same else current
        if revision != current and self.is_finished(stage) and not overwrite:
            log.warning(_OUTDATED, stage, self.root, "Add --overwrite to compute it again.")
        elif stage in record and (revision != current or not same):
            revision = current
            record = self._cleared(record | {stage: details}, ("scan", "fit") if stage == "fit" else ("scan",))
        self._known.clear()
        write_json(self.root / "analysis.json", record | {stage: {"fingerprint": key, "revision": revision, **details}})
        self.accept()

    def accept(self) -> None:
        """The command has passed its checks, so it leaves a log even if it fails."""
        for log_file in self._logs:
            log_file.start()

    def _cleared(self, record: dict[str, Any], stages: tuple[str, ...]) -> dict[str, Any]:
        """Remove the files of `stages`, and return `record` without them.

        While their pieces go they have no fingerprint, so that no later run resumes from those that an interruption
        leaves.
        """
        confirm(self.root, afresh=True)
        begun = [stage for stage in stages if stage in record]
        earlier = self.record().get("scan", {})
        if scan := earlier.get("fingerprint"):
            for exports in (self.root / DEFAULT_FOLDER, self.root):
                ExportFolder(exports, scan).clear()
            warn_of_old_indexes(self.root, ["variants.tsv.gz"])
        record, tables = dict(record), list(earlier.get("tables", {}).values())
        tables += record.pop("loci", {}).get("tables", {}).values()
        for name in [*(name for stage in begun for name in _PUBLISHED[stage]), *tables]:
            (self.root / name).delete()
        disowned = {stage: record[stage] | {"fingerprint": None, "tables": {}} for stage in begun}
        self._known.clear()
        write_json(self.root / "analysis.json", record | disowned)
        for name in (name for stage in begun for name in _PIECES[stage]):
            (self.root / name).delete()
        return {name: value for name, value in record.items() if name not in stages}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the folder's only writer."""
        if self.root.is_file():
            raise InputError(f"{self.root}: --out must be a folder, and this is a file.")
        with writing(self.root):
            self.record()  # Nothing is written to a folder of a newer format, not even the log.
            yield

    @contextmanager
    def logged(self, also_if: Location | None = None) -> Iterator[None]:
        """Lock the folder, and add what is logged meanwhile to `bcmap.log` once the folder is in use.

        It is if it holds an analysis, or the file `also_if`. A command that fails before `accept` adds nothing.
        """
        with self.locked(), recorded_log() as lines:
            log.debug("Versions: %s.", ", ".join(f"{name} {version(name)}" for name in _LIBRARIES))
            self._logs[:] = [LogFile(self.root / "bcmap.log", lines, partial(self._is_in_use, also_if))]
            try:
                with self._logs[0].kept_up():
                    try:
                        yield
                        self.accept()
                    except (BcmapError, OSError, MemoryError, KeyboardInterrupt) as error:
                        lines.append(f"Stopped: {str(error) or type(error).__name__}")
                        raise
            finally:
                self._logs.clear()

    def _is_in_use(self, also_if: Location | None) -> bool:
        signs = self.root / "analysis.json", self.root / "genotypes.zarr" / "zarr.json", also_if
        return any(sign is not None and sign.is_file() for sign in signs)
