"""Tables as people save them: the DATA argument of the built-in models, and its flags.

A file becomes rows of cells (`text`, `workbook`), the rows get a header (`layout`), and the cells
become numbers (`cells`, `reader`). What a file makes plain is detected. Where two readings are
possible, the error names both and the flag that decides.
"""

from cpm_dask.cli.tables.options import TableSource, table_options

__all__ = ["TableSource", "table_options"]
