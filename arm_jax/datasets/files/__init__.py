"""Users' own files. `_load` is the one path through them, and `_formats` lists the readers."""

from arm_jax.datasets.files._entries import read_entries, read_pairs
from arm_jax.datasets.files._load import load_file, read_file
from arm_jax.datasets.files._mat import read_mat
from arm_jax.datasets.files._samples import Layout, Samples, looks_like_entries

__all__ = [
    "Layout",
    "Samples",
    "load_file",
    "looks_like_entries",
    "read_entries",
    "read_file",
    "read_mat",
    "read_pairs",
]
