"""`report.html`: one offline, interactive page that summarises an output folder.

`summary` streams the results (`arrays`) into structures of bounded size (`genome`, `calibration`, `peaks`), as `genes`
does for genes, and `loci` chooses the loci to show. `plots` and `regions` turn those into data, which `plots.js` draws
with plotly.js and `page.js` makes respond. The other modules lay out the sections of the `page`.
"""

from bcmap.report.page import write_report

__all__ = ["write_report"]
