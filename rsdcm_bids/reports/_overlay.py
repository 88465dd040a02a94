"""The atlas drawn on the scan, so that a misplaced atlas is seen at once."""

import io

import numpy as np
from PIL import Image, ImageDraw

N_AXIAL = 4
"""Slices through the parcels' extent. One coronal and one sagittal slice follow."""
SLICE_PIXELS = 240
"""The height of the strip."""
OUTLINE = (255, 225, 0)
"""Yellow: it is lighter than the grey tissue for every kind of colour vision."""
BRIGHTEST = 140
"""Of 255. On white tissue the outlines would not show."""


def overlay_png(background: np.ndarray, labels: np.ndarray, affine: np.ndarray) -> bytes:
    """Outline the parcels on slices of a mean image. Both are [x, y, z] with RAS+ axes.

    It uses no matplotlib, whose import would take longer than the drawing.
    """
    background = np.nan_to_num(background)
    low, high = np.percentile(background, [1, 99.5])
    grey = (BRIGHTEST * np.clip((background - low) / (high - low or 1), 0, 1)).astype(np.uint8)
    extent = np.linalg.norm(affine[:3, :3], axis=0) * labels.shape
    inside = np.argwhere(labels > 0) if labels.any() else np.array([labels.shape]) // 2
    heights = np.linspace(0, 1, N_AXIAL + 2)[1:-1]

    tiles = []
    for axis, quantile in [*((2, height) for height in heights), (1, 0.5), (0, 0.4)]:
        index = int(np.quantile(inside[:, axis], quantile, method="nearest"))
        width, height = np.maximum(np.delete(extent, axis) * SLICE_PIXELS / extent.max(), 2)
        size = (round(width), round(height))
        tile = _outlined(grey.take(index, axis), labels.take(index, axis), size)
        ImageDraw.Draw(tile).text((4, 2), "P" if axis == 0 else "L", "white", font_size=16)
        tiles.append(tile)

    strip = Image.new("RGB", (sum(tile.width for tile in tiles), SLICE_PIXELS))
    left = 0
    for tile in tiles:
        strip.paste(tile, (left, (SLICE_PIXELS - tile.height) // 2))
        left += tile.width
    buffer = io.BytesIO()
    strip.quantize(64).save(buffer, "png")
    return buffer.getvalue()


def _outlined(grey: np.ndarray, labels: np.ndarray, size: tuple[int, int]) -> Image.Image:
    picture = Image.fromarray(np.rot90(grey)).resize(size, Image.Resampling.BILINEAR)
    parcels = Image.fromarray(np.rot90(labels).astype(np.int32))
    fine = np.asarray(parcels.resize(size, Image.Resampling.NEAREST))
    border = np.zeros(fine.shape, bool)
    border[1:] = fine[1:] != fine[:-1]
    border[:, 1:] |= fine[:, 1:] != fine[:, :-1]
    pixels = np.array(picture.convert("RGB"))
    pixels[border] = OUTLINE
    return Image.fromarray(pixels)
