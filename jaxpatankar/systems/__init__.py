"""What users write. A system describes itself: a pattern, and a function for rates."""
