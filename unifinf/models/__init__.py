"""The models, a folder each, and the parts that their results share."""

import importlib
import sys

# Programs and pickles may name the modules that held these classes in version 0.1.0, so those still import.
_FORMER_MODULES = {
    "series_results": "series",
    "selection": "series",
    "binscatter_results": "binscatter",
    "panel_results": "panel",
    "panel_linearity": "panel",
    "trend_results": "trend",
    "causality_results": "causality",
    "causality_granger": "causality",
}
for _former, _model in _FORMER_MODULES.items():
    globals()[_former] = sys.modules[f"{__name__}.{_former}"] = importlib.import_module(
        f"{__name__}.{_model}"
    )
