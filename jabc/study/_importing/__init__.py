"""Reading other people's result files as cells, so that they can be compared with a study.

No layout is standard, so these modules infer it. A remark on each cell says how its file was read,
and a file that could be read in two ways is refused with the option that would settle it.

`sources` lists the files, and `workbook` turns each into pages of text. A page with a header goes
through `table_finding`, `header`, `records` and `table`. A competition's file of bare numbers goes
through `competition` and `matrix`.
"""
