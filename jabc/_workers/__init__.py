"""Running Python functions in other processes, which leave nothing behind when they end."""
