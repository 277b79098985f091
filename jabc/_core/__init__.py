"""What everything else rests on: search spaces, random numbers and checks."""
