"""A folder of images, one sample each."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from arm_jax._core import check_fits
from arm_jax.datasets.files._arrays import check_finite
from arm_jax.datasets.files._reader import Format
from arm_jax.datasets.files._samples import (
    Layout,
    Options,
    Samples,
    could_be_labels,
    listing,
    number_classes,
)
from arm_jax.datasets.files._source import Source, explained, visible_files

if TYPE_CHECKING:
    from PIL.Image import Image

# Pillow can open more formats, but some are not pictures (HDF5), or start other programs (EPS).
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")


class _Picture(NamedTuple):
    """One image.

    Attributes:
        grey: Its grey levels, with black at 0 and white at 1.
        is_unbounded: Whether its pixels are floats or 32-bit integers. No standard says which such
            value is white, so `grey` may lie outside [0, 1].
        remarks: The beginnings of notes for the user, to be followed by the file's name.
    """

    grey: np.ndarray
    is_unbounded: bool
    remarks: list[str]


def _read(source: Source, options: Options) -> tuple[Samples, Layout]:
    """Read every image in a folder as grey levels in [0, 1]; subfolders are the classes."""
    from PIL import Image

    folder, size = source.path, options.image_size
    suffixes = {s for s, format in Image.registered_extensions().items() if format in _FORMATS}
    files = visible_files(folder)
    names = [file.as_posix() for file in files if file.suffix.lower() in suffixes]
    if len(names) < 2:
        raise ValueError(
            f"{folder} is a folder with {len(names)} images ({listing(_FORMATS)}), and at least "
            f"2 are needed. To read a table or an array, name the file itself."
        )
    first = _read_picture(folder / names[0], size).grey
    check_fits(str(folder), (len(names), first.size), np.float64, "Pass a smaller --image-size.")
    rows = np.empty((len(names), first.size))
    unbounded = np.zeros(len(names), bool)
    remarked: dict[str, list[str]] = {}
    for index, name in enumerate(names):
        image, unbounded[index], remarks = _read_picture(folder / name, size)
        check_finite(str(folder / name), image, options.missing)
        if image.shape != first.shape:
            raise ValueError(
                f"The images in {folder} differ in size: {names[0]} is {_size(first)} and {name} "
                f"is {_size(image)}. Resize them all with --image-size WIDTHxHEIGHT."
            )
        rows[index] = image.ravel()
        for remark in remarks:
            remarked.setdefault(remark, []).append(name)

    notes = [f"Images: {_size(first)} grey levels, in the order of their names."]
    notes += [f"{remark}: {listing(which, 5)}." for remark, which in remarked.items()]
    low, high = np.nanmin(rows, initial=0), np.nanmax(rows, initial=0)
    if low < 0 or high > 1:  # Scale all 32-bit images by one factor, to keep them comparable.
        low, high = np.nanmin(rows[unbounded], initial=0), np.nanmax(rows[unbounded], initial=0)
        rows[unbounded] = (rows[unbounded] - low) / (high - low)
        notes.append("Scaled the 32-bit images to [0, 1] by their joint range.")
    if others := [file for file in files if file.suffix.lower() not in suffixes]:
        notes.append(f"Set aside, since their suffixes are not an image's: {listing(others, 5)}.")
    parents = np.array([str(Path(name).parent) for name in names])
    classes = number_classes(parents, "the subfolders", notes) if could_be_labels(parents) else None
    layout = Layout("rows", (len(names), *first.shape), None, {0: names})
    return Samples(rows.T, classes, names, notes), layout


def _read_picture(file: Path, size: tuple[int, int] | None) -> _Picture:
    """Read one image, upright and without transparency, and resize it if `size` is given."""
    from PIL import Image, ImageOps
    from PIL.TiffImagePlugin import BITSPERSAMPLE, PHOTOMETRIC_INTERPRETATION, SAMPLEFORMAT

    # Pillow gets an open file and not a path. Given a path, it memory-maps an uncompressed TIFF,
    # and then applies the orientation tag wrongly.
    with (
        explained(file, "an image", "Remove it."),
        file.open("rb") as stream,
        Image.open(stream, formats=_FORMATS) as stored,
    ):
        has_pages = getattr(stored, "is_animated", False)
        tags = dict(getattr(stored, "tag_v2", {}))
        is_unsigned = tags and tags.get(SAMPLEFORMAT, (1,)) == (1,)  # TIFF's code for unsigned.
        image = ImageOps.exif_transpose(stored)
        white = 65535 if image.mode.startswith("I") else 1 if image.mode == "F" else 255
        grey, opacity = _grey_and_opacity(image)
    if image.mode == "I" and is_unsigned:
        grey %= 2**32  # Pillow reads unsigned 32-bit pixels as signed ones.
    # Pillow applies the next two TIFF tags, the bit depth and "white is zero" (photometric
    # interpretation 0), only to images of up to eight bits.
    if tags.get(BITSPERSAMPLE) == (12,):
        white = 4095
    if white != 255 and tags.get(PHOTOMETRIC_INTERPRETATION) == 0:
        grey = white - grey

    remarks = ["Read only the first page or frame of"] * has_pages
    if opacity is not None and (opacity < 1).any():
        visible = grey[opacity > 0]
        # The background is white, except for an all-white drawing, which would vanish on it.
        on_black = visible.size > 0 and (visible == white).all()
        grey = opacity * grey + (1 - opacity) * (0 if on_black else white)
        remarks.append(f"Filled the transparent parts with {'black' if on_black else 'white'} in")
    if size is not None:
        resized = Image.fromarray(grey.astype(np.float32)).resize(size, Image.Resampling.BICUBIC)
        limits = np.nanmin(grey, initial=0), np.nanmax(grey, initial=white)
        # Bicubic interpolation overshoots at sharp edges, beyond black and white.
        grey = np.asarray(resized, dtype=np.float64).clip(*limits)
    return _Picture(grey / white, image.mode in ("I", "F"), remarks)


def _grey_and_opacity(image: "Image") -> tuple[np.ndarray, np.ndarray | None]:
    """Return the grey levels, unscaled, and the opacity in [0, 1] if the image can have any."""
    clear = image.info.get("transparency")  # The pixel value that stands for "transparent".
    if image.mode.startswith(("I", "F")):
        grey = np.array(image, dtype=np.float64)
        return grey, None if clear is None else (grey != clear).astype(float)
    if clear is None and image.mode != "P" and not image.mode.endswith(("A", "a")):
        return np.array(image.convert("L"), dtype=np.float64), None
    pixels = np.array(image.convert("RGBA").convert("LA"), dtype=np.float64)
    return pixels[..., 0], pixels[..., 1] / 255


def _size(image: np.ndarray) -> str:
    return f"{image.shape[1]}x{image.shape[0]}"


FORMAT = Format("a folder of images", ("image_size",), lambda source: source.path.is_dir(), _read)
