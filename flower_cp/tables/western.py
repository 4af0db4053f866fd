"""Judge whether text that was decoded as cp1252 really is Western European.

Nearly any bytes decode as cp1252. Those of another code page give words that no
Western language spells, such as "Ìîñêâà" for Moscow or "£ód¿" for a Polish town.
"""

import re
from itertools import pairwise

# Icelandic's ð, þ and ý are left out: they are what Turkish letters turn into.
_LETTERS = frozenset("àáâãäåæçèéêëìíîïñòóôõöøùúûüÿœšžß")
_PUNCTUATION = "\xa0\xad‘’“”„«»–—…•·°®™©€§ºª´×"
# A long run outside ASCII counts as a word even if it decodes to punctuation.
_WORD = re.compile(rf"[^\0-\x7f]{{4,}}|[^\0-@\[-`{{-\x7f{_PUNCTUATION}]+")
_SYMBOL_AT_EDGE = re.compile(r"^[¿¡]|^µ(?=[a-zA-Z]{1,3}$)|(?<=^[a-z])[²³]$|(?<=m)²$")
# These spellings are what Czech, Polish and Croatian letters turn into.
_CENTRAL_EUROPEAN = re.compile(
    r"ñ[^aeiouáéíóú]|iæ$|œ(?![diut])|[èø][áí]|è[aiouk]|^èe|ì[^aeiou]"
)
_ENOUGH_WORDS = 5000
_FOREIGN_SHARE = 0.1


class WesternCheck:
    """Weigh a file's non-ASCII words as it is decoded."""

    def __init__(self) -> None:
        self._seen = 0
        self._words: set[str] = set()

    def foreign_word(self, text: str) -> str | None:
        """Take more text; return a telltale word if it now seems not Western."""
        if self._seen >= _ENOUGH_WORDS or text.isascii():
            return None
        words = [word for word in _WORD.findall(text) if not word.isascii()]
        self._seen += len(words)
        self._words.update(words)
        foreign = [word for word in self._words if not _is_western(word)]
        if len(foreign) > _FOREIGN_SHARE * len(self._words):
            return min(foreign)
        return None


def _is_western(word: str) -> bool:
    word = _SYMBOL_AT_EDGE.sub("", word)
    if len(word) <= 1:
        return True
    lower = word.lower()
    accented = [letter for letter in lower if not letter.isascii()]
    if len(accented) == len(lower) or re.search(r"[^a-z]{4}", lower):
        return False
    if _CENTRAL_EUROPEAN.search(lower):
        return False
    if any(
        before.islower() and letter.isupper() and not letter.isascii()
        for before, letter in pairwise(word)
    ):
        return False
    return _LETTERS.issuperset(accented)
