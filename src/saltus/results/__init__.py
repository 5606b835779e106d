"""The result records, and their tables, files and plots."""
