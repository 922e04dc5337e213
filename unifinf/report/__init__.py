"""Plain values as text, LaTeX, HTML and figures. Nothing here knows of a model or a curve."""
