"""What follows from a description: its demands, its switches, and what may regrow."""
