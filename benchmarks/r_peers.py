"""Peers that need R (Debian's r-cran-mgcv and r-cran-quantreg). Without it, their rows report a failure."""

import json
import subprocess
import tempfile
from dataclasses import dataclass

import pandas as pd

SCRIPT = """
suppressMessages(library({package}))
d <- as.data.frame(matrix(readBin("{path}", "double", {size}), ncol = {ncol}, byrow = TRUE))
names(d) <- strsplit("{names}", " ")[[1]]
run <- function(d) suppressWarnings({call})
invisible(run(d[1:20000, ]))
times <- replicate({repeats}, system.time(run(d)))
status <- readLines("/proc/self/status")
peak <- as.numeric(gsub("[^0-9]", "", status[startsWith(status, "VmHWM")])) / 1024
cat(sprintf('{{"s": %f, "MB": %f}}', min({clock}), peak))
"""


@dataclass(frozen=True)
class InR:
    """A call on the data frame d."""

    package: str
    call: str

    def measure(self, data: pd.DataFrame, repeats: int, cpu: bool) -> dict[str, float]:
        with tempfile.NamedTemporaryFile() as file:
            data.to_numpy(float).tofile(file.name)
            script = SCRIPT.format(
                **vars(self),
                path=file.name,
                size=data.size,
                ncol=data.shape[1],
                names=" ".join(data.columns),
                repeats=repeats,
                clock="times[1, ] + times[2, ]" if cpu else "times[3, ]",
            )
            done = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True)
        return json.loads(done.stdout)


BAM = InR("mgcv", "bam(y ~ s(x) + w1 + w2 + w3, data = d, discrete = TRUE)")
BAM_LOGIT = InR("mgcv", "bam(y ~ s(x) + w1 + w2 + w3, binomial, d, discrete = TRUE)")
RQ = InR(
    "quantreg",
    "rq(y ~ factor(findInterval(x, quantile(x, 1:19 / 20))) + w1 + w2 + w3, 0.9, d, method = 'pfn')",
)
