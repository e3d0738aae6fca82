"""One module a source or family of models, each with a list `CASES`."""
