"""A napari widget for stacks. napari finds it through napari.yaml."""
