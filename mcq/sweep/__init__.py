"""Grids, plans, executors and the result store. Private: use the functions that `mcq` exports."""
