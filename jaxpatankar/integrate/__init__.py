"""The time loop, step-size control, output and batches."""
