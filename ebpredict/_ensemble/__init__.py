"""Members, folds and weights. The blend predicts columns of numbers, and knows no outcome."""
