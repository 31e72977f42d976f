"""The keys of a photo's `Picture.extras`. A warning uses them to name what an output does not hold."""

# These hold data that some formats keep.
EXIF, XMP, IPTC = "EXIF", "XMP", "IPTC"
JPEG_COMMENT, EXTENDED_XMP = "JPEG comment", "extended XMP"
PNG_TEXT, PNG_CHUNKS = "PNG text", "other PNG chunks"

# These only record that the input has such data. It shows or describes the unedited photo, so no output keeps it.
GAIN_MAP, DEPTH_MAP, VIDEO, THERMAL_DATA = "gain map", "depth map", "embedded video", "thermal data"
OTHER_PICTURES, CONTENT_CREDENTIALS, MAKER_NOTE = "embedded pictures", "content credentials", "maker note"
DAMAGED_XMP = "damaged XMP"
