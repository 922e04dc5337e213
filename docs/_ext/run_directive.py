"""The directive ``run``: executes its body, and shows the code with what it prints."""

import contextlib
import io
from typing import Any

from docutils import nodes
from matplotlib.sphinxext.plot_directive import plot_context
from sphinx.util.docutils import SphinxDirective


class Run(SphinxDirective):
    has_content = True

    def run(self) -> list[nodes.Node]:
        code, printed = "\n".join(self.content), io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(compile(code, self.env.docname, "exec"), plot_context)
        blocks = [(code, "python"), (printed.getvalue().rstrip(), "text")]
        return [nodes.literal_block(text, text, language=language) for text, language in blocks if text]


def setup(app: Any) -> None:
    app.add_directive("run", Run)
    app.connect("source-read", lambda *args: plot_context.clear())  # each page starts afresh
