"""Text from a user or a peer."""


def printable(text: str) -> str:
    """On one line, and without anything that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
