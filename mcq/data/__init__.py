"""Measured data: reading a column of times, and fitting laws to it.

A file becomes rows (`sheets`), the rows one column of cells (`layout`, `columns`), and the cells
durations (`numbers`, `clocks`, `reading`). `families`, `ranking` and `fitting` go on from there.
"""
