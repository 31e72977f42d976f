"""Merging the frames in files, a folder, a multi-page file or a video clip into one output."""
