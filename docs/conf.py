"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they also read well as files. The site's navigation therefore comes from
the links in index.md, and not from directives in the pages.
"""

import re
import tomllib
from pathlib import Path

project = "unlap"
release = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]["version"]
extensions = ["myst_nb", "sphinx-mathjax-offline"]
exclude_patterns = ["**/.ipynb_checkpoints"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # as on GitHub, where "$5 and $6" is no equation
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4  # with the names that GitHub gives them
nb_execution_mode = "off"  # tests/test_tutorials.py runs the notebook, and compares its output
highlight_language = "text"
smartquotes = False  # or --option would get a dash

html_theme = "furo"
html_title = f"unlap {release}"
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # a page that is opened as a file may not fetch others
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def add_navigation(app, name, source):
    """Give each section of index.md a part of the sidebar, with the pages that begin its rows."""
    if name != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        if pages := re.findall(r"^\| \[.*?\]\((.*?)\)", section, re.MULTILINE):
            options = ["```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}"]
            source[0] += "\n".join(["", *options, "", *pages, "```", ""])


def setup(app):
    app.connect("source-read", add_navigation)
