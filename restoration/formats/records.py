"""Where each format keeps the record of the run that made a file. To this package a record is only JSON text."""

MOST_BYTES = 2**25  # A longer record is neither written nor read.

TIFF_TAG = 65330  # It lies in the range that TIFF leaves to private use.
TEXT_START = b'{"format":"osga-record"'  # Other programs may use that tag too.
PNG_CHUNK = b"osGA"  # Its letters' case marks it as private, and as one to drop if the pixels are edited.
JPEG_PREFIX = b"osga-record\0"  # It starts each of the APP15 segments that hold the text.
WEBP_CHUNK = b"OSGA"
FITS_KEYWORD = "OSGAREC"
ZARR_ATTRIBUTE = "osga_record"
