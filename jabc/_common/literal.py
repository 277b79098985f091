"""Keeps a user's text as it is, in a table or a figure."""

# With these, matplotlib draws a label as it is, even if it holds a $ or LaTeX is turned on.
LITERAL: dict = {"parse_math": False, "usetex": False}


def printable(text: str) -> str:
    """Spell out line breaks and control characters, which would act on a terminal or break XML."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
