"""How the rows are related: weights, duplicates, replicates and groups; and the folds."""
