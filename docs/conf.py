"""The manual as a site. From the repository's root: sphinx-build -W -c docs . site"""

project, html_title, copyright = "fkjax", "fkjax", "the authors of fkjax"
extensions = ["myst_parser"]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "CHANGELOG.md"]
exclude_patterns = ["site", ".*"]
myst_heading_anchors = 3
html_theme, html_show_copyright = "furo", False
