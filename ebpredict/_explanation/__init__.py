"""Effects and contributions, for any model whose score is a function of a few additive indices."""
