"""Dynamic panels with fixed effects (Lee 2006)."""

from unifinf.models.panel.linearity import LinearityTest
from unifinf.models.panel.model import DynamicPanel, panel
from unifinf.models.panel.results import PanelResults

__all__ = ["DynamicPanel", "LinearityTest", "PanelResults", "panel"]
