"""From a user's arguments to a checked search that is ready to run."""
