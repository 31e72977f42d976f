"""What is measured on a photo before any blur is fitted. `scene.Evidence` gathers all of it."""
