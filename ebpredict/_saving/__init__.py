"""The saved form of a model, and the conversion of earlier ones."""
