"""The learners: one class to a file. `catalogue` lists those that an ensemble gets."""
