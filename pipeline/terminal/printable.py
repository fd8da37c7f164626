"""Users' text on a terminal."""


def printable(text: str) -> str:
    """Spell out control characters, which a file name may hold and a terminal would act on."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
