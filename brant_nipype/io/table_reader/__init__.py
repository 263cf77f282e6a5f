"""Reading tables as people and spreadsheets save them.

`rows` is the entry point. `delimiters` and `workbooks` give it cells, `numbers` normalises them,
`titles` finds where the table starts, and `sizes` refuses one that is too large.
"""
