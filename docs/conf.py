"""Sphinx's settings. The source folder is the repository, so that relative links need no change."""

import importlib.metadata
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS), str(DOCS.parent)]

project = html_title = "arm_jax"
release = importlib.metadata.version("arm-jax")

# The sidebar. A page that is in no group fails the build. A pattern stands for the matching pages
# that no group names.
navigation = {
    "Tutorial": ["docs/tutorial", "notebooks/quickstart", "notebooks/figure1_and_convergence"],
    "Guides": [
        "docs/clustering",
        "docs/completion",
        "docs/robust_pca",
        "docs/recover",
        "docs/minimize",
        "docs/surrogates",
        "docs/laboratory",
        "docs/derivatives",
        "docs/extending",
        "docs/scale",
    ],
    "The method": ["docs/method", "docs/algorithms"],
    "Measurements": [
        "docs/results",
        "docs/comparison",
        "docs/clustering_results",
        "docs/recovery_results",
        "docs/speed",
    ],
    "Reference": ["docs/reference", "docs/cli", "docs/data", "CONTRIBUTING"],
    "Worked examples": ["notebooks/*"],
}

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "_site.docstrings",
    "_site.links",
    "_site.mathml",
    "_site.navigation",
    "_site.notebooks",
]

# Markdown, as GitHub reads it.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 6
smartquotes_action = "D"  # Convert dashes only; curly quotes would spoil code such as "l21".

nb_execution_mode = "off"
nb_merge_streams = True
nb_ipywidgets_js = {}  # By default, the scripts for widgets are loaded from the network.

default_role = "py:obj"  # In a docstring, `name` is code, and a link if it is a public name.
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_param = napoleon_use_rtype = False  # One entry may describe several arguments.
napoleon_custom_sections = [("Attributes", "params_style"), ("References", "returns_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"
copybutton_selector = "div:not(.output) > div.highlight pre"
