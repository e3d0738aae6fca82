"""Measured data: reading a column of times.

A file becomes rows (`sheets`), the rows one column of cells (`layout`, `columns`), and the cells
durations (`numbers`, `clocks`, `reading`).
"""
