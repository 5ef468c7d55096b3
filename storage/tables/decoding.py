"""From bytes to text, in a way that can be undone exactly."""

import codecs
import re
from dataclasses import dataclass

from ...core.errors import InputError

SO_FAR_ASCII = "ascii"
"""Recorded for a file that has not yet shown whether its accents will be UTF-8 or Windows-1252."""

# UTF-32 comes first, as its mark begins like UTF-16's.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_CODE_PAGES = "cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp932 cp949 cp950 gb18030 cp850 mac_roman"
_WESTERN = re.compile(r"[\0-\x7f\xa0À-ÏÑ-ÜßŒœà-ïñ-üÿ€£§°±²³µ·ªº«»½÷‘’“”„–—…®™]*")  # noqa: RUF001
# Other scripts, read as Western, give runs of accents, or symbols inside words.
_GARBLED = re.compile(r"[À-ÿ]{4}|[a-zÀ-ÿ][£§±³«»½÷®™…“„][a-zÀ-ÿ]|£[^\W\d]")


@dataclass(frozen=True)
class Decoded:
    text: str
    encoding: str
    mark: bytes
    """The byte-order mark, if there was one."""

    def encode(self, text: str, name: str) -> bytes:
        try:
            return self.mark + text.encode(self.encoding)
        except UnicodeEncodeError as error:
            raise InputError(
                f"{name} is in {self.encoding}, which lacks the {text[error.start]!r} of an imputed level. "
                "Save the file as UTF-8."
            ) from None


def decode(content: bytes, name: str, encoding: str | None, *, settled: bool = False) -> Decoded:
    """A byte-order mark outranks `encoding`, so that one option can serve several files."""
    for marked in _MARKED:
        if content.startswith(mark := "\ufeff".encode(marked)):
            return _decoded(content.removeprefix(mark), name, marked, mark)
    if settled and encoding:
        chosen = _western(content, name) if encoding == SO_FAR_ASCII else _lookup(encoding)
        return _decoded(content, name, chosen)
    unicode = _wide(content) or ("utf-8" if _is_utf8(content) else None)
    if encoding is not None:
        chosen = _lookup(encoding)
        # Bytes outside ASCII do not form valid UTF-8 by chance.
        return _decoded(
            content, name, unicode if unicode and not content.isascii() else _wide(content) or chosen
        )
    if not _wide(content) and len(re.findall(rb"[\0-\x08]", content[:4096])) > 3:
        raise InputError(
            f"{name} is not a table in a known format. Unpack it, or save it as CSV, Excel or Parquet."
        )
    return _decoded(content, name, unicode or _code_page(content, name))


def _western(content: bytes, name: str) -> str:
    """A mixture is refused, or one row would decide how the others are read."""
    if _is_utf8(content):
        return "utf-8"
    for number, line in enumerate(content.splitlines(), start=1):
        if not line.isascii() and _is_utf8(line):
            raise InputError(f"{name}, row {number} is UTF-8, and other rows are not. Save it all as UTF-8.")
    return "cp1252"


def _lookup(encoding: str) -> str:
    try:
        "".encode(encoding)
        name = codecs.lookup(encoding).name
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Give --encoding a name such as cp1252."
        ) from None
    # These would add a mark that the file did not have.
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def _decoded(content: bytes, name: str, encoding: str, mark: bytes = b"") -> Decoded:
    try:
        return Decoded(content.decode(encoding), encoding, mark)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, row {line} is not valid {encoding}. Give its --encoding, or save the file as UTF-8."
        ) from None


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


def _wide(content: bytes) -> str | None:
    """UTF-16 without a mark shows in its zero bytes."""
    even, odd = content[:4096:2], content[1:4096:2]
    for high, low, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if high.count(0) > len(high) / 4 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _code_page(content: bytes, name: str) -> str:
    loose = content.decode(errors="replace")
    if len(loose) - len(loose.encode("ascii", "ignore")) > 2 * loose.count("\ufffd"):
        return "utf-8"  # With a few damaged bytes, which decoding will point to.
    words = b" ".join(dict.fromkeys(re.findall(rb"(?<![^\0-?])[A-z@{-~]*[\x80-\xff][@-\xff]*", content)))
    western = words.decode("cp1252", "replace")
    if _WESTERN.fullmatch(western) and not _GARBLED.search(western):
        return "cp1252"

    from charset_normalizer import from_bytes

    # The words alone: digits and separators would drown the evidence.
    guesses = [guess for guess in from_bytes(words, cp_isolation=_CODE_PAGES.split()) if guess.chaos < 0.05]
    if guesses and all(guesses[0].coherence > other.coherence + 0.1 for other in guesses[1:]):
        return guesses[0].encoding
    line = content.count(b"\n", 0, content.find(words.split()[0])) + 1
    raise InputError(
        f"{name}, row {line} is not UTF-8, and its encoding is unclear. "
        "Name it with --encoding (such as cp1250 or mac_roman), or save the file as UTF-8."
    )
