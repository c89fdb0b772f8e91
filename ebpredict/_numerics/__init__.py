"""Arrays, least squares, Student t and compilation. Nothing here knows the model."""
