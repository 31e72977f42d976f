site_name: osga-torch
site_description: Restores photos, microscope stacks and sky images, on a convex optimizer for PyTorch
site_dir: build/manual
use_directory_urls: false # The built site then opens from the disk, with no server.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/generated_parts.py]
watch: [examples, restoration, osga_torch, CHANGELOG.md]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Gallery: gallery.md
  - Guides:
      - Photos: photos.md
      - Merging frames: merging.md
      - Microscopy and astronomy: microscopy.md
      - The page and napari: viewing.md
      - Checks, records and methods: records.md
      - Files: files.md
      - Folders and large images: large.md
      - The optimizer: optimizer.md
      - In your own torch code: torch.md
  - Reference:
      - restoration: reference.md
      - osga_torch: reference-optimizer.md
      - Command line: command-line.md
      - Upgrading: upgrading.md
  - Benchmarks:
      - All figures: benchmarks.md
      - The paper, rerun: paper.md
  - How it works:
      - Image models: image-models.md
      - Blind deblurring: blind-deblurring.md
      - Noise in photos: noise.md
      - Model card: model-card.md
      - The OSGA method: method.md
      - Architecture: architecture.md

theme:
  name: material
  font: false # The site loads nothing from elsewhere.
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

markdown_extensions:
  - pymdownx.details
  - pymdownx.superfences
  - toc:
      permalink: true
      # These are the anchors that GitHub makes, so a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/plain_signatures.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false, warn_missing_types: false }
