"""Code that the benchmark scripts share. Nothing here is run by itself."""
