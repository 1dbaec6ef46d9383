"""What is kept on disk: the `folder`, the keys of its entries, and their content."""
