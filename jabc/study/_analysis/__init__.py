"""The statistics of a study's cells, and the caveats that go with them.

These modules compute numbers and data frames. `_report` words and draws them.
"""
