"""Measured data: reading a column of times.

A file becomes rows (`sheets`), the rows one column of cells (`layout`, `calendar`, `columns`), the
cells exact numbers (`parsing`, with `numbers`, `spans`, `clocks` and `compact`), and those durations
(`reading`, with `gaps` and `opening_hours`).
"""
