"""Cutting a job into chunks, and running them."""
