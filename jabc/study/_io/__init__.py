"""Files: the store, study files, and results as people save them."""
