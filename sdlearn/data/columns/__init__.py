"""Columns and labels: any table in; numbers, times and categories out."""
