"""Folders and files of several series, which a rerun goes on with."""
