"""A company's logo, as a picture that both forms of a report can hold."""

import io
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

from ..dsp.errors import InputError

MOST_LOGO_BYTES = 20_000_000
_MOST_PIXELS = (1200, 400)  # 600 to the inch, at the size at which it is printed
_MOST_SVG_BYTES = 1_000_000
_REMEDY = "Save it as PNG, JPEG or SVG."


@dataclass(frozen=True)
class Logo:
    suffix: str
    media_type: str
    content: bytes


def read_logo(content: bytes) -> Logo:
    """Return an SVG as it is, and any other picture as an upright PNG of a printable size."""
    if len(content) > MOST_LOGO_BYTES:
        raise InputError(f"It is over {MOST_LOGO_BYTES // 10**6} MB. Save a smaller copy.")
    if re.match(rb"(\xef\xbb\xbf)?\s*<", content):
        return _svg(content)
    from PIL import Image, ImageOps

    png = io.BytesIO()
    try:
        with warnings.catch_warnings(action="ignore"):
            opened = Image.open(
                io.BytesIO(content), formats=("PNG", "JPEG", "GIF", "BMP", "WEBP", "TIFF")
            )
            picture = (ImageOps.exif_transpose(opened) or opened).convert("RGBA")
        picture.thumbnail(_MOST_PIXELS)
        picture.save(png, "PNG")
    except Exception as error:  # each of Pillow's decoders has its own
        raise InputError(
            f"It is no picture that can be read, or it is damaged. {_REMEDY}"
        ) from error
    return Logo("png", "image/png", png.getvalue())


def _svg(content: bytes) -> Logo:
    """Typst is the stricter of the two readers, so it is asked."""
    import typst

    if len(content) > _MOST_SVG_BYTES:
        raise InputError("As an SVG it is over 1 MB. Save it as PNG.")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "logo.svg").write_bytes(content)
        Path(scratch, "logo.typ").write_text('#image("logo.svg")')
        try:
            typst.compile(str(Path(scratch, "logo.typ")), ignore_system_fonts=True)
        except RuntimeError as error:
            raise InputError(
                f"It is no SVG that can be drawn ({error!s:.80}). {_REMEDY}"
            ) from error
    return Logo("svg", "image/svg+xml", content)
