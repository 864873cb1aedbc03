"""`report.html`: one offline page that summarises an output folder.

`summary` streams the results into structures of bounded size (`genome`, `calibration`, `loci`), as `genes` does for
genes. `figures` draws them on a `canvas`, and `page`, `notices`, `findings`, `gene_findings`, `flow` and `null_model`
lay them out.
"""

from bcmap.report.page import write_report

__all__ = ["write_report"]
