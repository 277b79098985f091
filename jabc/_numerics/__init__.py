"""The numerical building blocks of the algorithms: random numbers and descents."""
