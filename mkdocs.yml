site_name: raincast
site_description: Train, compare and run radar precipitation nowcasts
use_directory_urls: false  # so that the site also opens from a folder
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
hooks: [scripts/site_hooks.py]
plugins:
  - search:
      separator: '[\s\-,:=.()\[\]{}`"/+]+'  # so that every_min is found in data.selection.every_min=60
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/nowcast.md
      - tutorials/compare.md
      - tutorials/transformer.md
      - tutorials/generator.md
      - tutorials/catchments.md
      - tutorials/storm.md
  - Guides:
      - data.md
      - nowcasting.md
      - ensembles.md
      - warnings.md
      - blending.md
      - training.md
      - scores.md
      - tracks.md
      - python.md
      - clusters.md
      - extending.md
  - Models and results:
      - models.md
      - pretrained.md
      - rainnet.md
      - trajgru.md
      - losses.md
      - figures.md
      - papers.md
  - Reference:
      - interface.md
      - api.md
      - settings.md
      - formats.md
      - limits.md
      - changelog.md
      - contributing.md
      - license.md

extra_css:
  - site.css
