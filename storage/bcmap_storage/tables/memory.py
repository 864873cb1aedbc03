"""Tables held in pandas, xarray and numpy objects. Each becomes a DataFrame with a column of IDs."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bcmap_storage.errors import InputError
from bcmap_storage.sources.base import Samples
from bcmap_storage.tables.cells import Cells
from bcmap_storage.tables.header import is_header, no_id_column
from bcmap_storage.tables.numbered import counts_from_zero, is_numbered
from bcmap_storage.tables.options import Labels
from bcmap_storage.tables.typed import frame_cells
from bcmap_storage.text.lines import listed

log = logging.getLogger("bcmap.storage")


def read_memory(source: Any, id_column: str | None, columns: Collection[str] | None, labels: Labels) -> Cells:
    description = "array" if isinstance(source, np.ndarray) else type(source).__name__
    frame = _as_frame(description, source, id_column, labels.names)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        index_name = frame.index.name
        frame = frame.reset_index(allow_duplicates=True)
        if index_name is not None and id_column is None and not _has_ids(frame, None):
            id_column = str(index_name)
    # Among named columns there may be IDs that were not recognised, which the order of the rows must not overrule.
    may_hide_ids = isinstance(source, pd.DataFrame | xr.Dataset) or bool(getattr(source.dtype, "names", None))
    if _has_ids(frame, id_column):
        return frame_cells(description, frame, id_column, columns)
    if id_column is not None and may_hide_ids and frame.index.inferred_type != "string":
        raise no_id_column(description, [str(name) for name in frame.columns], id_column)
    if _has_ids(frame, None):
        return frame_cells(description, frame, None, columns)
    if _index_has_ids(frame.index, labels.samples):
        return frame_cells(description, frame.rename_axis("IID").reset_index(), None, columns)
    frame = _in_genotype_order(description, frame, labels.samples, may_hide_ids)
    return replace(frame_cells(description, frame, None, columns), by_position=True)


def _has_ids(frame: pd.DataFrame, id_column: str | None) -> bool:
    return is_header([str(name) for name in frame.columns], id_column)


def _index_has_ids(index: pd.Index, samples: Samples | None) -> bool:
    """Numbers in an unnamed index may be row numbers left by sorting, so they must be the genotypes' own labels."""
    if index.inferred_type in ("string", "bytes", "categorical"):
        return True
    if samples is None or is_numbered(samples) or index.nlevels > 1 or counts_from_zero(index):
        return False
    return set(index.astype(str)) == set(samples.id)


def _in_genotype_order(description: str, frame: pd.DataFrame, samples: Samples | None, may_hide_ids: bool) -> Any:
    numbered = samples is not None and is_numbered(samples)
    if samples is None or not counts_from_zero(frame.index) or (may_hide_ids and not numbered):
        raise InputError(
            f"{description}: it has no sample IDs, and its rows need not be in the order of the genotypes. Give a "
            f"DataFrame with the IDs in a column or an index named IID, or name their column with id_column. Its "
            f"columns are {listed([str(name) for name in frame.columns])}."
        )
    if len(frame) != len(samples):
        raise InputError(
            f"{description}: {len(frame):,} rows without sample IDs, for {len(samples):,} genotyped samples. Give one "
            "row for each sample, with NaN where a value is missing, or add the IDs."
        )
    message = "%s: it has no sample IDs, so its rows are taken to be in the order of the genotypes."
    log.log(logging.INFO if numbered else logging.WARNING, message, description)
    families = {"FID": samples.family_id} if len(set(samples.id)) < len(samples) else {}
    return frame.assign(IID=samples.id, **families)


def _as_frame(description: str, source: Any, id_column: str | None, names: Sequence[str]) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame(_named(description, 1, names)[0] if source.name is None else source.name)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return _xarray_frame(description, source, id_column, names)
    if not isinstance(source, np.ndarray):
        raise InputError(f"A table must be a path, or a pandas, xarray or numpy object, not {description}.")
    if source.dtype.names and source.ndim == 1:
        return pd.concat([_columns(description, source[name], [name]) for name in source.dtype.names], axis=1)
    return _columns(description, source, names)


def _columns(description: str, values: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    if values.ndim not in (1, 2) or values.dtype.names:
        raise InputError(f"{description}: a table has a row for each sample, but this has the shape {values.shape}.")
    frame = pd.DataFrame(values.astype(object) if values.dtype.kind == "S" else values)
    return frame.set_axis(_named(description, frame.shape[1], names), axis=1)


def _named(description: str, count: int, names: Sequence[str]) -> list[str]:
    if count != len(names):
        given = f"{len(names):,} are named ({listed(names)})" if names else "nothing here names them"
        raise InputError(f"{description}: it has {count:,} columns without names, but {given}. Rows are samples.")
    return list(names)


def _xarray_frame(description: str, source: Any, id_column: str | None, names: Sequence[str]) -> pd.DataFrame:
    """Every variable along the samples. One with a second dimension gives a column for each of its labels."""
    whole = isinstance(source, xr.Dataset)
    variables = source.variables if whole else source.coords
    dimension = _sample_dimension(description, source, variables, id_column)
    along = {str(name): one for name, one in variables.items() if one.dims == (dimension,) and name != dimension}
    parts = [pd.DataFrame({name: one.values for name, one in along.items()}, pd.RangeIndex(source.sizes[dimension]))]
    for array in source.data_vars.values() if whole else [source]:
        others = [other for other in array.dims if other != dimension]
        if whole and (array.ndim != 2 or len(others) != 1 or others[0] in ("variant", "variants")):
            continue
        own: Sequence[str] = names
        if others and others[0] in array.coords and not counts_from_zero(array[others[0]]):
            own = array[others[0]].values.astype(str).tolist()
        elif whole:
            own = [f"{array.name}_{number}" for number in range(1, array.sizes[others[0]] + 1)]
        elif not others and array.name is not None:
            own = [str(array.name)]
        part = _columns(description, array.transpose(dimension, ...).values, own)
        parts.append(part if whole else part.drop(columns=list(along), errors="ignore"))
    frame = pd.concat(parts, axis=1)
    if dimension in source.coords and not _has_ids(frame, id_column):
        index = pd.Index(source[dimension].values)
        frame.index = index if counts_from_zero(index) and dimension != id_column else index.rename(dimension)
    return frame


def _sample_dimension(description: str, source: Any, variables: Any, id_column: str | None) -> str:
    found = {one.dims[0] for name, one in variables.items() if one.ndim == 1 and is_header([str(name)], id_column)}
    found = found or {name for name in source.dims if name == "samples" or is_header([str(name)], None)}
    if len(found := found or set(source.dims)) != 1:
        dimensions = listed([str(name) for name in source.dims]) or "none"
        raise InputError(f"{description}: name the dimension of the samples `sample`. Its dimensions are {dimensions}.")
    return found.pop()
