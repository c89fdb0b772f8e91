"""The posterior as a finite mixture, and every answer that follows from it."""
