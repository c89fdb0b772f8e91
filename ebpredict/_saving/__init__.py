"""The saved form of a model, and one migration from each format to the next."""
