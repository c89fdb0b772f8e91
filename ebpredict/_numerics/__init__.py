"""Arrays, linear algebra, distributions, compilation and workers. Nothing here knows the model."""
