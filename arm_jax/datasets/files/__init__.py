"""Reading users' own files.

`_load.read_file` reads a file in three steps:

1. `_source` copies pipes and undoes compression, so that the input can be read more than once.
2. `_formats` picks the format's reader, which returns a table's cells or a set of named arrays.
3. `_table` (for cells) or `_arrays` (for arrays) finds the samples, their names and their labels.

`_entries` takes the place of step 3 for tables that list one entry of a matrix on each line. A
folder of images needs no step 3, since its reader returns the samples.
"""

from arm_jax.datasets.files._entries import read_entries, read_pairs
from arm_jax.datasets.files._load import load_file, read_file
from arm_jax.datasets.files._mat import read_mat
from arm_jax.datasets.files._samples import Layout, Samples, looks_like_entries
