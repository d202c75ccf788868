"""Topologies and plans travel, and are stored, as gzipped text."""

import zlib

from pecmp.errors import InputError

__all__ = ["MAX_DOCUMENT_BYTES", "pack", "unpack"]

MAX_DOCUMENT_BYTES = 256 * 2**20
_GZIP = zlib.MAX_WBITS | 16


def pack(text: str) -> bytes:
    return zlib.compress(text.encode(), level=1, wbits=_GZIP)


def unpack(data: bytes, limit: int = MAX_DOCUMENT_BYTES) -> str:
    inflater = zlib.decompressobj(_GZIP)
    try:
        content = inflater.decompress(data, limit + 1)
        if len(content) > limit:
            cause = f"the document is larger than the limit of {limit / 2**20:g} MiB"
            raise InputError.of(cause, "split the fabric")
        if not inflater.eof:
            raise zlib.error("it is cut short")
        return content.decode()
    except (zlib.error, UnicodeDecodeError) as error:
        raise InputError.of(f"the document is damaged ({error})", "send gzipped UTF-8") from error
