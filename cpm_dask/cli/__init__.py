"""Flags, data files and terminal output."""
