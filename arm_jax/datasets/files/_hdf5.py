"""HDF5 files, including netCDF-4 and the single-cell formats AnnData, Loom and 10x Genomics.

Each array is named by its path in the file, such as `X` or `train/X`.
"""

from typing import Any, NamedTuple

import numpy as np

from arm_jax.datasets.files._arrays import Arrays, is_matrix
from arm_jax.datasets.files._hdf5_values import dense_values, sparse_values, text_of
from arm_jax.datasets.files._reader import Format
from arm_jax.datasets.files._samples import Options, Orientation, is_label_name
from arm_jax.datasets.files._source import Source, explained

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _recognises(source: Source) -> bool:
    # The signature may follow a "user block" of 512 bytes, or 1024, 2048 and so on.
    after_user_block = (512 << power for power in range(7))
    return any(source.start.startswith(_SIGNATURE, offset) for offset in (0, *after_user_block))


class _Convention(NamedTuple):
    """Where a single-cell format keeps its data. Its samples are cells, and its features genes.

    Attributes:
        main: The path of the data matrix.
        samples: Whether the cells are that matrix's "rows" or "columns".
        annotations: The path of the group of vectors that describe the cells, such as their type.
        names: The path of the cells' names.
    """

    main: str
    samples: Orientation
    annotations: str | None
    names: str


def _read(source: Source, options: Options) -> Arrays:
    import h5py

    wanted = (options.variable or "").removeprefix("/")
    with explained(source, FORMAT.name), h5py.File(source.path, "r") as root:
        nodes, notes = _nodes(root, [wanted, options.labels])
        # DataFrame.to_hdf stores the columns of each dtype as a separate array, so reading any
        # one array would silently lose the other columns.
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
                elif {"codes", "categories"} <= set(node):  # A categorical; -1 marks a gap.
                    codes = dense_values(place, node["codes"])
                    arrays[name] = np.where(codes < 0, np.nan, codes)
            elif wanted in nodes and not is_named and is_matrix(node):
                # Another matrix is wanted, and this one is only listed in messages. A stand-in
                # with its shape and dtype saves reading it.
                arrays[name] = np.broadcast_to(np.zeros((), node.dtype), node.shape)
            elif node.shape:
                arrays[name] = dense_values(place, node)
        # These three groups describe the genes or the whole study, so their rows are not cells.
        if known and not wanted.startswith(("var", "row_attrs", "uns")):
            names = None
            if isinstance(nodes.get(known.names), h5py.Dataset):
                names = dense_values(source.name, nodes[known.names]).astype(str).tolist()
            notes.append(f"Samples are in {known.samples}, as the format prescribes.")
            return Arrays(arrays, notes, known.samples, main=known.main, names=names)
    if is_split and options.variable is None:
        raise ValueError(f"{source} is a pandas store. Save the frame with to_parquet or to_csv.")
    return Arrays(arrays, notes)


def _nodes(root: Any, named: list[str | None]) -> tuple[dict[str, Any], list[str]]:
    """Return the file's groups and arrays by their paths, and a note on each broken link.

    An array with several paths is listed once, so that it does not count as several matrices. Its
    other paths are included only if the user `named` them.
    """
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
    """Recognise an AnnData, Loom or 10x Genomics file by its groups. Return None for others."""
    if {"X", "obs", "var"} <= nodes.keys():
        index = text_of(nodes["obs"], "_index") or "_index"
        return _Convention("X", "rows", "obs", f"obs/{index}")
    if {"matrix", "row_attrs", "col_attrs"} <= nodes.keys():
        return _Convention("matrix", "columns", "col_attrs", "col_attrs/CellID")
    groups = [x for x in nodes if f"{x}/barcodes" in nodes and f"{x}/indptr" in nodes]
    return _Convention(groups[0], "columns", None, f"{groups[0]}/barcodes") if groups else None


def _may_be_data(name: str, node: Any, known: _Convention | None) -> bool:
    """Whether a group or array could be the data or the labels, if the user has not named it.

    The coordinates along a netCDF axis cannot, nor can annotations of the genes.
    """
    if known is None:
        return text_of(node, "CLASS") != "DIMENSION_SCALE"
    group, _, field = name.rpartition("/")
    if group != known.annotations:
        return group in ("layers", "obsm") or name == "raw/X"
    # Integers that repeat, such as the number of genes in each cell, would pass for classes. So
    # accept numbers only under a name for labels, or if they are marked as categories.
    is_number = hasattr(node, "dtype") and node.dtype.kind in "biuf"
    return not is_number or is_label_name(field) or "categories" in node.attrs


FORMAT = Format("an HDF5 file", ("variable", "samples"), _recognises, _read)
