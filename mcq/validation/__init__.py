"""The simulator against every exact result and every table of its sources.

Each model's folder lists its `CASES` in cases.py, beside the sources' figures.
"""
