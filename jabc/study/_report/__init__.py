"""Presenting results: tables for the terminal, CSV and LaTeX, figures, and an HTML page.

`page` assembles the report from the other modules. The numbers come from `_analysis`.
"""
