"""Users' text, made safe to show."""


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)
