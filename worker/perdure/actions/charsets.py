"""Decoding text by its charset label, as browsers and mail programs do.

Senders name the old standard and write its vendor's superset: `iso-8859-1` is really Windows-1252, and `gb2312` is
GB18030. The WHATWG Encoding Standard lists what each label means in practice, and Python's codecs do not follow it.
"""

from __future__ import annotations

import codecs
import functools
import re
from contextlib import suppress

from perdure.model import files

# WHATWG's labels that Python does not know, under the codec that reads them.
_LABELS = {
    "big5hkscs": "cn-big5 x-x-big5",
    "cp874": "dos-874 windows-874",
    "cp932": "windows-31j x-sjis",
    "cp949": "cseuckr csksc56011987 iso-ir-149 ks_c_5601-1989 ksc_5601 windows-949",
    "euc_jp": "cseucpkdfmtjapanese x-euc-jp",
    "gb18030": "csgb2312 gb_2312 gb_2312-80 x-gbk",
    "iso8859-6": "csiso88596e csiso88596i iso-8859-6-e iso-8859-6-i",
    "iso8859-7": "sun_eu_greek",
    "iso8859-8": "csiso88598e csiso88598i iso-8859-8-e iso-8859-8-i logical visual",
    "iso8859-15": "csisolatin9",
    "koi8-u": "koi koi8 koi8-ru",
    "mac-cyrillic": "x-mac-cyrillic x-mac-ukrainian",
    "mac-roman": "csmacintosh mac x-mac-roman",
    "utf-16-be": "unicodefffe",
    "utf-16-le": "csunicode iso-10646-ucs-2 ucs-2 unicode unicodefeff",
    "utf-8": "unicode-1-1-utf-8 unicode11utf8 unicode20utf8 x-unicode20utf8",
}
_CODECS = {label: codec for codec, labels in _LABELS.items() for label in labels.split()}
_SUPERSETS = {
    "big5": "big5hkscs",
    "euc_kr": "cp949",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "iso2022_jp": "iso2022_jp_ext",
    "iso8859-1": "cp1252",
    "iso8859-9": "cp1254",
    "iso8859-11": "cp874",
    "shift_jis": "cp932",
    "tis-620": "cp874",
}
# Python has codecs that are no charsets, and some of those take quadratic time.
_CHARSET = re.compile(r"(ascii|utf|iso|cp|mac|koi8|euc|gb|big5|shift_jis|tis|hz|johab|hp|kz|ptcp).*")
_TWO_BYTES = ("big5hkscs", "cp932", "cp949", "euc_jp", "gb18030", "iso2022_jp_ext")
_MOST_REPAIRS = 10_000  # each is slow, and a text that needs more is in another charset anyway
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]+)["']""")


@functools.lru_cache(256)
def codec_of(label: str) -> str | None:
    """The name of Python's codec for a label, or None if there is no such charset."""
    label = re.sub(r"^iso8859(?=\d)", "iso8859-", re.sub(r"^x-cp", "cp", label.strip(" \t\r\n\"'").lower()))
    try:
        name = codecs.lookup(_CODECS.get(label, label)).name
    except (LookupError, ValueError):
        return None
    return _SUPERSETS.get(name, name) if _CHARSET.fullmatch(name) else None


def xml_label(data: bytes) -> str:
    """The encoding that an XML declaration names, if there is one."""
    return found[1].decode() if (found := _XML_ENCODING.match(data)) else ""


def decode_exactly(data: bytes, label: str) -> str | None:
    """None if the label is unknown, or if a byte does not fit it."""
    with suppress(UnicodeError):
        if codec := codec_of(label):
            return _decode(data, codec, "strict")
    return None


def decode(data: bytes, label: str = "", *, otherwise: str = "") -> str:
    """Never fails: a byte that does not fit becomes U+FFFD. A byte-order mark overrules the label.

    With no label, an unknown one or ASCII, the text is UTF-8 if it looks so, and else in `otherwise` or Windows-1252.
    """
    if data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode(files.encoding_of(data), "replace")
    if (codec := codec_of(label)) and codec not in ("utf-8", "ascii"):
        return _decode(data, codec, "replace")
    text = data.decode(errors="replace")
    bad = text.count("\ufffd") - data.count("\ufffd".encode())
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    # Several bad bytes and no good character mean that the label itself is wrong.
    if (good or bad <= 1) if codec == "utf-8" else good >= bad:
        return text
    fallback = codec_of(otherwise) or "utf"
    return _decode(data, "cp1252" if fallback.startswith(("utf", "ascii", "iso2022")) else fallback, "replace")


def _decode(data: bytes, codec: str, errors: str) -> str:
    if codec in _TWO_BYTES:
        with suppress(UnicodeError):  # too many faults for the handler, or one that it cannot repair
            return data.decode(codec, f"perdure.{errors}")
    if re.fullmatch(r"cp(125\d|874)", codec):
        return codecs.charmap_decode(data, errors, _windows_table(codec))[0]
    return data.decode(codec, errors)


@functools.cache
def _windows_table(codec: str) -> str:
    """Windows reads its unassigned bytes below 0xA0 as control characters. U+FFFE marks the others as errors."""
    return "".join(bytes([n]).decode(codec, "ignore") or (chr(n) if n < 0xA0 else "\ufffe") for n in range(256))


def _extension(error: UnicodeDecodeError) -> tuple[str, int] | None:
    """Reads a character that Windows added to a charset and Python's codec lacks, such as ① or €."""
    pair = error.object[error.start : error.start + 2]
    match error.encoding:
        case "gb18030" if pair[0] == 0x80:
            return "€", error.start + 1
        case "big5hkscs":
            text = pair.decode("cp950", "replace")
        case "euc_jp" if len(pair) == 2 and all(0xA0 < byte < 0xFF for byte in pair):
            text = _as_shift_jis(pair).decode("cp932", "replace")
        case "iso2022_jp_ext" if len(pair) == 2 and all(0x20 < byte < 0x7F for byte in pair):
            text = _as_shift_jis(pair).decode("cp932", "replace")
        case _:
            return None
    return None if "\ufffd" in text else (text, error.start + 2)


def _as_shift_jis(pair: bytes) -> bytes:
    row, cell = ((byte & 0x7F) - 0x21 for byte in pair)
    lead, trail = divmod(row * 94 + cell, 188)
    return bytes([lead + (0x81 if lead < 0x1F else 0xC1), trail + (0x40 if trail < 0x3F else 0x41)])


def _handle(error: UnicodeError, *, replace: bool) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    # A codec passes one exception object for all of a text's faults, so that is where they are counted.
    repairs = vars(error)["repairs"] = vars(error).get("repairs", 0) + 1
    if repairs <= _MOST_REPAIRS and (found := _extension(error) or (replace and _replacement(error))):
        return found
    raise error


def _replacement(error: UnicodeDecodeError) -> tuple[str, int]:
    """Skips both bytes of a bad pair. Python skips one, takes the other for a first byte, and garbles what follows."""
    if error.encoding == "iso2022_jp_ext":
        return "\ufffd", error.end
    pair = error.object[error.start : error.start + 2]
    leads = 0xA0 < pair[0] < 0xFF if error.encoding == "euc_jp" else 0x80 < pair[0] < 0xFF
    return "\ufffd", error.start + (2 if leads and len(pair) == 2 and pair[1] > 0x7F else 1)


codecs.register_error("perdure.strict", functools.partial(_handle, replace=False))
codecs.register_error("perdure.replace", functools.partial(_handle, replace=True))
