"""One module a family of models, each with a list `CASES` and the peers written for them."""
