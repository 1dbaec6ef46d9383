"""Step-size control. Nothing here is differentiated."""
