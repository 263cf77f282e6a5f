"""Reading tables as people and spreadsheets save them.

`rows` is the entry point. `delimiters` and `workbooks` give it cells, `numbers` normalises them,
and `titles` finds where the table starts.
"""
