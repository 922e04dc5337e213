"""Logit, probit, Poisson and other generalised linear models with smooth terms."""

from unifinf.models.glm.model import SeriesGLM, glm
from unifinf.models.glm.results import GLMResults

__all__ = ["GLMResults", "SeriesGLM", "glm"]
