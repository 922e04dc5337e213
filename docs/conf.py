import sys
from pathlib import Path

import unifinf

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "unifinf"
author = "The unifinf developers"
release = unifinf.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc", "matplotlib.sphinxext.plot_directive", "run_directive"]
exclude_patterns = ["_build"]
html_theme = "alabaster"
html_theme_options = {"description": "Uniform inference on curves", "page_width": "1060px"}
html_show_copyright = False

autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False
