"""HDF5 files, whose arrays go by their paths: `X`, `train/X`."""

from typing import Any, NamedTuple

import numpy as np

from arm_jax.datasets.files._arrays import Arrays, is_matrix
from arm_jax.datasets.files._hdf5_values import dense_values, sparse_values, text_of
from arm_jax.datasets.files._reader import Format
from arm_jax.datasets.files._samples import Options, Orientation, is_label_name
from arm_jax.datasets.files._source import Source, explained

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _recognises(source: Source) -> bool:
    after_user_block = (512 << power for power in range(7))
    return any(source.start.startswith(_SIGNATURE, offset) for offset in (0, *after_user_block))


class _Convention(NamedTuple):
    """Where a kind of file keeps its samples."""

    main: str
    samples: Orientation
    about_samples: str | None  # The group of what is known about each.
    names: str


def _read(source: Source, options: Options) -> Arrays:
    import h5py

    wanted = (options.variable or "").removeprefix("/")
    with explained(source, FORMAT.name), h5py.File(source.path, "r") as root:
        nodes, notes = _nodes(root, [wanted, options.labels])
        # pandas splits a frame by type, so that any one array would be only a part of it.
        is_split = any(
            node.attrs.get("nblocks", 1) > 1 or "table_type" in node.attrs
            for node in nodes.values()
        )
        known = _convention(nodes)
        wanted = wanted or (known.main if known else "")
        arrays: dict[str, Any] = {}
        for name, node in nodes.items():
            place, parent = f"{source}: {name}", name.rpartition("/")[0]
            is_named = name in (wanted, options.labels)
            if parent in arrays or not (is_named or _may_be_data(name, node, known)):
                continue
            if isinstance(node, h5py.Group):
                if {"data", "indices", "indptr"} <= set(node):
                    arrays[name] = sparse_values(place, node)
                elif {"codes", "categories"} <= set(node):
                    codes = dense_values(place, node["codes"])
                    arrays[name] = np.where(codes < 0, np.nan, codes)
            elif wanted in nodes and not is_named and is_matrix(node):
                # Only its shape and type are looked at, so it is not read.
                arrays[name] = np.broadcast_to(np.zeros((), node.dtype), node.shape)
            elif node.shape:
                arrays[name] = dense_values(place, node)
        if known and not wanted.startswith(("var", "row_attrs", "uns")):
            names = None
            if isinstance(nodes.get(known.names), h5py.Dataset):
                names = dense_values(source.name, nodes[known.names]).astype(str).tolist()
            notes.append(f"Samples are in {known.samples}, as in all files of this kind.")
            return Arrays(arrays, notes, known.samples, main=known.main, names=names)
    if is_split and options.variable is None:
        raise ValueError(f"{source} is a pandas store. Save the frame with to_parquet or to_csv.")
    return Arrays(arrays, notes)


def _nodes(root: Any, named: list[str | None]) -> tuple[dict[str, Any], list[str]]:
    """Every group and array once, and notes on links that lead nowhere. An alias must be named."""
    import h5py

    nodes: dict[str, Any] = {}
    links: dict[str, Any] = {}
    root.visititems(nodes.__setitem__)
    root.visititems_links(links.__setitem__)
    notes = [f"Set aside {x}: its link leads nowhere." for x in links if root.get(x) is None]
    external = [name for name, link in links.items() if isinstance(link, h5py.ExternalLink)]
    nodes |= {name: root.get(name) for name in (*external, *named) if name}
    return {k: x for k, x in nodes.items() if isinstance(x, h5py.Group | h5py.Dataset)}, notes


def _convention(nodes: dict[str, Any]) -> _Convention | None:
    """AnnData, Loom and 10x Genomics files hold cells, which are the samples, and genes."""
    if {"X", "obs", "var"} <= nodes.keys():
        index = text_of(nodes["obs"], "_index") or "_index"
        return _Convention("X", "rows", "obs", f"obs/{index}")
    if {"matrix", "row_attrs", "col_attrs"} <= nodes.keys():
        return _Convention("matrix", "columns", "col_attrs", "col_attrs/CellID")
    groups = [x for x in nodes if f"{x}/barcodes" in nodes and f"{x}/indptr" in nodes]
    return _Convention(groups[0], "columns", None, f"{groups[0]}/barcodes") if groups else None


def _may_be_data(name: str, node: Any, known: _Convention | None) -> bool:
    """False for what describes the genes, and for the numbers along a netCDF axis."""
    if known is None:
        return text_of(node, "CLASS") != "DIMENSION_SCALE"
    group, _, field = name.rpartition("/")
    if group != known.about_samples:
        return group in ("layers", "obsm") or name == "raw/X"
    # A count, such as that of a cell's genes, is no class, although it is whole and repeats.
    is_number = hasattr(node, "dtype") and node.dtype.kind in "biuf"
    return not is_number or is_label_name(field) or "categories" in node.attrs


FORMAT = Format("an HDF5 file", ("variable", "samples"), _recognises, _read)
