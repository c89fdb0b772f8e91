"""The public classes, which wire the stages together. Import them from `ebpredict`.

Saved models name the module of their class, so the modules with public names never move.
"""
