"""The simulator against every exact result and every table of its sources.

Each module in `cases` lists its `CASES`; `tables` holds the sources' figures.
"""
