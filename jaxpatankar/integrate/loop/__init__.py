"""The time loop: its state, its stops, and each iteration of it."""
