"""Text from bytes."""

from bs4.dammit import UnicodeDammit


def decode(data: bytes) -> str:
    """By its byte-order mark, or else as UTF-8, or as Windows saves it in western Europe."""
    return UnicodeDammit(data, user_encodings=["utf-8", "cp1252"]).unicode_markup or ""
