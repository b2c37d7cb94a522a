"""Reads a file of measurements. The entry points are `reading.read_data` and `dosing.read_dosing`.

`tables` chooses the format. For a text, `decoding` gives the lines and `grid` their cells. For a spreadsheet,
`workbook` gives the cells. `layout` then finds the names, the units and the data among them. `labview`, `matlab` and
`monitor` read formats that state their own layout. Last, `selection` and `long` pick the columns and the experiments.
"""
