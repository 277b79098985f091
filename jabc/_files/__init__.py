"""Reading and writing users' files, so that none is misread or left half written."""
