"""Our own format, with one reaction a line."""
