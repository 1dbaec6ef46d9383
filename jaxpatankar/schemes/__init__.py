"""One step: the steppers, and the schemes as data."""
