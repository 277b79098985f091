"""Small tools that any part of jabc may use, because they depend on no other part."""
