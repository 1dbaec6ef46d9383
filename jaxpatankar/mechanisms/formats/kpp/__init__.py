"""The Kinetic PreProcessor's files."""
