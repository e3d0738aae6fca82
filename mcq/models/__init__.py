"""A folder for each model, named after its kind; see docs/architecture.md."""
