"""Jobs with many outputs, which a rerun continues: folders, and files that hold several series."""
