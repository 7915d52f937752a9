"""Figures and tables, made once for the dashboard, the notebook and the report."""
